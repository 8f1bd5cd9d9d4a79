"""Live inputs: a lane for each link that the config names, as links come and go."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from functools import partial

from elephantd.capture.filters import optional_filter
from elephantd.capture.inputs import Inputs, Pipeline
from elephantd.capture.live import LiveLane
from elephantd.capture.packet_socket import Fanout, open_unbound
from elephantd.config.schema import MAX_INPUTS, Capture
from elephantd.errors import BadUsage, Failure
from elephantd.host.links import Host, Link, is_pattern
from elephantd.host.netlink import HostWatch, read_host
from elephantd.text import printable

log = logging.getLogger(__name__)

RETRY = 5.0


class Interfaces(Inputs):
    """`required` are names that must exist at the start. All others are waited for."""

    live = True

    def __init__(self, required: Sequence[str] = ()) -> None:
        self._required = [name for name in required if not is_pattern(name)]
        self._lanes: dict[str, list[LiveLane]] = {}
        self._fanouts: dict[int, Fanout] = {}
        self._attached: dict[str, Link] = {}

    def configure(self, settings: Capture) -> None:
        self._filter = optional_filter(settings.filter)
        self._settings = settings
        self._watch.ring()

    async def run(self, pipeline: Pipeline, settings: Capture, ready: Callable[[], None]) -> None:
        self._pipeline, self._settings = pipeline, settings
        self._filter = optional_filter(settings.filter)
        with HostWatch() as watch:
            self._watch = watch
            host = await asyncio.to_thread(read_host)
            self._check(host)
            if failures := await self._follow(host):
                raise failures[0]
            ready()
            async for host in watch.changes():
                if failures := await self._follow(host):
                    log.warning("%s", failures[0])
                    asyncio.get_running_loop().call_later(RETRY, watch.ring)

    def _check(self, host: Host) -> None:
        patterns = self._settings.interfaces
        if unknown := host.missing(self._required):
            raise BadUsage(f"{unknown[0]}: no such interface. Choose from {host.names}.")
        open_unbound(", ".join(link.name for link in host.select(patterns)) or "capture").close()
        if missing := host.missing(patterns):
            log.warning("waiting for %s to appear; there are %s", ", ".join(missing), host.names)
        elif not host.select(patterns):
            log.warning("waiting for a default route; or choose with -i from %s", host.names)

    async def _follow(self, host: Host) -> list[Failure]:
        links = host.select(self._settings.interfaces)
        if not links and not self._settings.interfaces:
            # A default route comes and goes with its lease, and its link is still the uplink.
            links = [link for link in host.links if printable(link.name) in self._attached]
        wanted = {printable(link.name): link for link in links}
        gone = self._attached.keys() - wanted.keys()
        await asyncio.gather(*map(self._detach, gone))
        networks = self._settings.local_networks or host.local_networks()
        if self._settings.workers > 1:
            self._fanouts = {link.index: self._fanouts.get(link.index, Fanout()) for link in links}
        failures = []
        for name, link in wanted.items():
            try:
                for lane in self._lanes.get(name) or await self._add_lanes(name, wanted):
                    lane.call(partial(lane.meter.set_local_networks, networks))
                    how = self._settings, self._filter, self._fanouts.get(link.index)
                    await asyncio.wrap_future(lane.call(partial(lane.attach, link, *how)))
            except Failure as failure:
                failures.append(failure)
                continue
            if name not in self._attached or self._attached[name].index != link.index:
                log.info("capturing on %s", name)
            self._attached[name] = link
        return failures

    async def _detach(self, name: str) -> None:
        log.info("no longer capturing on %s", name)
        del self._attached[name]
        lanes = self._lanes[name] = self._lanes.pop(name)  # the longest gone come first
        await asyncio.gather(*(asyncio.wrap_future(lane.call(lane.detach)) for lane in lanes))

    async def _add_lanes(self, name: str, wanted: dict[str, Link]) -> list[LiveLane]:
        if len(self._lanes) >= MAX_INPUTS:
            gone = next((other for other in self._lanes if other not in wanted), None)
            if gone is None:
                raise BadUsage(
                    f"{name}: more than the limit of {MAX_INPUTS} interfaces. "
                    "Narrow capture.interfaces."
                )
            del self._lanes[gone]
            await self._pipeline.remove_input(gone)
        posts = self._pipeline.add_input(name, self._settings.workers)
        lanes = self._lanes[name] = [LiveLane(*post) for post in posts]
        for lane in lanes:
            self._pipeline.add_lane(lane)
        return lanes
