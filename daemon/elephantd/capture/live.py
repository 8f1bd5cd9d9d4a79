"""The lane of one interface. It outlives the link: windows close and counters carry on."""

import time

from elephantd import clock
from elephantd.capture.filters import Filter
from elephantd.capture.lane import Deliver, Lane
from elephantd.capture.packet_socket import BLOCK_TIMEOUT_MS, Fanout, PacketSocket
from elephantd.clock import SECOND
from elephantd.config.schema import Capture
from elephantd.host.links import Link
from elephantd.views.meter import Meter

LATENCY = 2500 * BLOCK_TIMEOUT_MS
"""Microseconds after which every packet has been handed over, and its window can close."""


class LiveLane(Lane):
    def __init__(self, meter: Meter, deliver: Deliver) -> None:
        super().__init__(meter, deliver)
        self._socket: PacketSocket | None = None
        meter.observing = False

    def attach(
        self,
        link: Link,
        settings: Capture,
        packet_filter: Filter | None,
        fanout: Fanout | None = None,
    ) -> None:
        """On the lane's thread, as is `detach`. Keeps the socket where it can."""
        if self._socket and self._socket.suits(link, settings):
            if link.up and not self.meter.observing:
                self._socket.set_filter(packet_filter)  # libpcap knows more of a link that is up
        else:
            self.detach()
            if link.up or not fanout:  # most kernels form no group on a link that is down
                self._socket = PacketSocket(link, settings, packet_filter, self._doorbell, fanout)
        self._set_observing(link.up)

    def detach(self) -> None:
        if self._socket:
            self._socket.stop_receiving()
            deadline = time.monotonic() + LATENCY / SECOND
            while time.monotonic() < deadline or self._socket.ring.drained_at < 0:
                self._turn(LATENCY // 10)
                time.sleep(0.002)  # a turn ends at once while the doorbell is unanswered
            self._socket.close()
            self._socket = None
        self._set_observing(False)

    def _run(self) -> None:
        self.meter.advance(clock.now())
        try:
            while not self._stopping:
                self._attend()
                if not self._stopping:
                    self._turn(self._until_next_window())
        finally:
            self.detach()

    def _turn(self, duration: int) -> None:
        if self._socket is None:
            self._sleep(duration / SECOND)
            self.meter.advance(clock.now())
            return
        ring = self._socket.ring
        ring.begin_turn(duration)
        self.meter.feed(ring)
        self.meter.count_drops(self._socket.take_drops())
        if ring.drained_at >= 0:  # else older packets are still waiting
            self.meter.advance(ring.drained_at - LATENCY)

    def _set_observing(self, observing: bool) -> None:
        if observing and not self.meter.observing:
            self.meter.advance(clock.now())
        self.meter.observing = observing

    def _until_next_window(self) -> int:
        end = min(series.accepted[1] for series in self.meter.series.values())
        return min(max(end + LATENCY - clock.now(), 1000), SECOND)

    def _wake(self) -> None:
        super()._wake()
        if socket := self._socket:
            socket.ring.interrupt()
