"""The lane that plays captures into the daemon, on their own clock."""

import concurrent.futures
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

from elephantd.capture.filters import Filter
from elephantd.capture.formats import CaptureReader
from elephantd.capture.frames import FrameSource
from elephantd.capture.lane import Deliver, Lane
from elephantd.capture.streams import Stream, Wait
from elephantd.clock import FOREVER, SECOND
from elephantd.views.meter import Meter
from elephantd.views.window import Window

Opener = Callable[[Wait], AbstractContextManager[Stream]]

LONGEST_GAP = 300 * SECOND
"""A longer silence in a capture is not waited for."""

MAX_WAITING_WINDOWS = 32


class ReplayLane(Lane):
    """`speed` is a multiple of real time, or None for as fast as possible."""

    def __init__(
        self,
        meter: Meter,
        deliver: Deliver,
        openers: Sequence[Opener],
        packet_filter: Filter | None,
        speed: float | None,
    ) -> None:
        super().__init__(meter, deliver)
        self.played: concurrent.futures.Future[None] = concurrent.futures.Future()
        self._openers, self._filter, self._speed = openers, packet_filter, speed
        self._anchor: tuple[int, float] | None = None

    def _run(self) -> None:
        for opener in self._openers:
            if not self._stopping:
                with opener(self._wait_for_input) as stream:
                    for source in CaptureReader(stream, self._filter):
                        self._play(source)
                        if self._stopping:
                            break
        self.publish().result()
        if self.played.set_running_or_notify_cancel():
            self.played.set_result(None)
        while not self._stopping:
            self._sleep(1)
            self._attend()

    def _play(self, source: FrameSource) -> None:
        while not self._stopping:
            before = self.meter.time
            waiting = self.meter.feed(source, self._horizon())
            if before and self.meter.time and self.meter.time < before - LONGEST_GAP:
                self._anchor = self.meter.time, time.monotonic()
            if self._closed:
                self.publish().result()  # a replay can wait, and must not outrun its reader
            self._attend()
            if waiting is None:
                return
            self._wait_for(waiting)

    def _horizon(self) -> int:
        """The capture's time that has been reached by now."""
        if self._speed is None:
            return FOREVER
        if self._anchor is None:
            return -FOREVER
        moment, then = self._anchor
        return min(moment + int((time.monotonic() - then) * self._speed * SECOND), FOREVER)

    def _wait_for(self, moment: int) -> None:
        if self._speed is None:
            return
        gap = moment - self._horizon()
        if gap > LONGEST_GAP * max(self._speed / 100, 1):
            self._anchor = moment, time.monotonic()
        elif gap > 0:
            self._sleep(min(max(gap / SECOND / self._speed, 0.02), 0.2))
            self.meter.advance(min(self._horizon(), moment))

    def _wait_for_input(self, descriptor: int) -> bool:
        while not self._stopping:
            if self._sleep(1, descriptor):
                return True
            self._attend()
        return False

    def _window_closed(self, window: Window) -> None:
        super()._window_closed(window)
        if len(self._closed) >= MAX_WAITING_WINDOWS:
            self.publish().result()
