"""The daemon: starts its parts in order, passes readings between them, and stops them."""

import asyncio
import contextlib
import logging
import signal
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future

from prometheus_client import CollectorRegistry

from elephantd.capture.inputs import Inputs
from elephantd.capture.lane import Lane
from elephantd.config.schema import Config
from elephantd.config.secrets import configured_seed
from elephantd.export import server
from elephantd.export.capture_metrics import CaptureCollector
from elephantd.export.process_metrics import DaemonCollector
from elephantd.export.store_metrics import StoreCollector
from elephantd.export.view_metrics import ViewCollector
from elephantd.store.keeper import Keeper
from elephantd.views.board import Board, Reading
from elephantd.views.meter import Meter

log = logging.getLogger(__name__)

FRESH = 0.1
"""Seconds for which readings serve further requests. No flood of requests can busy a lane."""

PATIENCE = 2.0
"""Seconds to wait for a lane's reading before answering with the one before."""

STALLED = 15.0


class Daemon:
    def __init__(
        self, config: Config, inputs: Inputs, announce: Callable[[str], None] | None = None
    ) -> None:
        self.config, self._inputs = config, inputs
        self.board = Board()
        self.keeper = Keeper(config, configured_seed(config), self.board, live=inputs.live)
        self.registry = CollectorRegistry()
        for collector in (
            ViewCollector(self.board),
            CaptureCollector(self.board),
            StoreCollector(self.keeper),
            DaemonCollector(),
        ):
            self.registry.register(collector)
        self._announce = announce or (lambda url: log.info("serving on %s", url))
        self._lanes: list[Lane] = []
        self._refreshing: asyncio.Task[None] | None = None
        self._refreshed = 0.0

    async def run(self) -> None:
        """Until a signal, the end of the inputs, or the failure of a part."""
        self._loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[None] = self._loop.create_future()
        for number in (signal.SIGTERM, signal.SIGINT):
            self._loop.add_signal_handler(number, self._end)
        sys.setswitchinterval(0.001)  # a lane that needs the GIL waits no longer than this
        async with contextlib.AsyncExitStack() as stack:
            self.keeper.open()
            listener = stack.enter_context(server.listen(self.config.web.listen))
            stack.push_async_callback(self.keeper.checkpoint, final=True)
            stack.push_async_callback(self._stop_lanes)
            ready = self._loop.create_future()
            inputs = self._inputs.run(self, self.config.capture, lambda: ready.set_result(None))
            for part in (inputs, self.keeper.run(self.refresh)):
                task = asyncio.create_task(part)
                task.add_done_callback(self._part_ended)
                stack.callback(task.cancel)
            await asyncio.wait([ready, self._ended], return_when=asyncio.FIRST_COMPLETED)
            if not self._ended.done():
                await stack.enter_async_context(server.serve(self, listener))
                self._announce(server.url_of(listener))
            await self._ended

    @property
    def checkpoint_interval(self) -> float | None:
        return self.config.nvm.checkpoint if self.keeper.active else None

    def make_meter(self, input: str) -> Meter:
        meter = Meter(
            input,
            self.config.views,
            self.keeper.seed,
            decapsulate=self.config.capture.decapsulate,
            live=self._inputs.live,
        )
        for window in self.keeper.claim(input):
            meter.series[window.name].resume(window)
        return meter

    def add_lane(self, lane: Lane) -> None:
        def finished(future: Future[None]) -> None:
            if error := future.exception():
                self._loop.call_soon_threadsafe(self._end, error)

        self._lanes.append(lane)
        lane.finished.add_done_callback(finished)
        lane.start()

    async def remove_lane(self, lane: Lane) -> None:
        self._lanes.remove(lane)
        lane.stop()
        await asyncio.wrap_future(lane.finished)
        self.board.forget(lane.meter.input)
        self.keeper.release(lane.meter.input)

    def deliver(self, reading: Reading) -> Future[None]:
        """Called on a lane's thread."""
        return asyncio.run_coroutine_threadsafe(self._receive(reading), self._loop)

    async def refresh(self) -> None:
        if self._refreshing is None and time.monotonic() - self._refreshed >= FRESH:
            self._refreshing = asyncio.create_task(self._read_lanes())
        if self._refreshing:
            await asyncio.shield(self._refreshing)

    def trouble(self) -> str | None:
        for lane in self._lanes:
            if time.monotonic() - lane.heartbeat > STALLED:
                return f"the capture thread of {lane.meter.input} has stalled"
        return None

    async def _receive(self, reading: Reading) -> None:
        self.board.receive(reading)
        self.keeper.receive(reading)
        if reading.checkpoint:
            await self.keeper.checkpoint()

    async def _read_lanes(self) -> None:
        async def read(lane: Lane) -> None:
            taken_in = await asyncio.wrap_future(lane.call(lane.publish))
            await asyncio.shield(asyncio.wrap_future(taken_in))

        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(asyncio.gather(*map(read, self._lanes)), PATIENCE)
        finally:
            self._refreshing, self._refreshed = None, time.monotonic()

    async def _stop_lanes(self) -> None:
        for lane in self._lanes:
            lane.stop()
        stopped = (asyncio.wrap_future(lane.finished) for lane in self._lanes)
        await asyncio.gather(*stopped, return_exceptions=True)

    def _part_ended(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            self._end(task.exception())

    def _end(self, error: BaseException | None = None) -> None:
        if self._ended.done():
            return
        if error:
            self._ended.set_exception(error)
        else:
            self._ended.set_result(None)
