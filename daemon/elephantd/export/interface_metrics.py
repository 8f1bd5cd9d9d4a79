"""The interfaces' own counters, beside which traffic that capture never saw shows."""

from collections.abc import Callable, Iterable

from prometheus_client import Metric
from prometheus_client.registry import Collector

from elephantd.export.families import Families
from elephantd.host.counters import read_counters, speed
from elephantd.views.board import Board

DESCRIBED = {
    "interface_bytes_total": "Bytes by the interface's own count, with link headers.",
    "interface_packets_total": "Frames by the interface's own count.",
    "interface_speed_bytes": "The link's speed, in bytes a second in each direction.",
    "capture_filtered": "Whether a filter or decapsulation leaves out part of the traffic.",
}


class InterfaceCollector(Collector):
    def __init__(self, board: Board, filtered: Callable[[], bool]) -> None:
        self._board, self._filtered = board, filtered

    def collect(self) -> Iterable[Metric]:
        families, counters = Families(DESCRIBED), read_counters()
        for name in self._board.inputs:
            for direction, traffic in counters.get(name, {}).items():
                labels = {"input": name, "direction": direction}
                families.add("interface_bytes_total", traffic.bytes, labels)
                families.add("interface_packets_total", traffic.packets, labels)
            families.add("interface_speed_bytes", speed(name), {"input": name})
            families.add("capture_filtered", self._filtered(), {"input": name})
        return families.filled()
