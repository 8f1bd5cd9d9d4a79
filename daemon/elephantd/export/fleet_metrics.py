"""Metrics of an aggregator: which routers answer, and how many are in each result."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from prometheus_client import Metric
from prometheus_client.registry import Collector

from elephantd.export.families import Families
from elephantd.views.board import Board

DESCRIBED = {
    "router_up": "Whether the last snapshots asked of a router were fetched and accepted.",
    "router_refused_snapshots_total": "A router's snapshots that could not be merged.",
    "window_routers": "Routers whose traffic is in the window.",
    "window_missing_routers": "Listed routers that are not in the window. No bound covers them.",
}


@dataclass
class RouterState:
    up: bool = False
    refusals: int = 0


class FleetCollector(Collector):
    def __init__(self, board: Board, routers: Mapping[str, RouterState]) -> None:
        self._board, self._routers = board, routers

    def collect(self) -> Iterable[Metric]:
        families = Families(DESCRIBED)
        for name, state in self._routers.items():
            families.add("router_up", state.up, {"router": name})
            families.add("router_refused_snapshots_total", state.refusals, {"router": name})
        for track in self._board.tracks():
            if result := track.current:
                included = [router.included for router in result.report.routers or ()]
                labels = {"view": track.name, "input": track.input}
                families.add("window_routers", included.count(True), labels)
                families.add("window_missing_routers", included.count(False), labels)
        return families.filled()
