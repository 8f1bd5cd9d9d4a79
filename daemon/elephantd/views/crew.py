"""Makes one reading of those from the workers that share an input.

Workers close their windows at slightly different moments. So a reading waits until all of them run
in the same windows, and a window closes only when none holds it any more.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable

from elephantd.views.board import Reading
from elephantd.views.meter import Counters
from elephantd.views.serial import Definition, definition
from elephantd.views.window import Window

_Place = tuple[str, Definition, int]


class Crew:
    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._latest: dict[int, Reading] = {}
        self._fresh: set[int] = set()
        self._closed: list[Window] = []

    def take(self, worker: int, reading: Reading) -> Reading | None:
        if self._workers == 1:
            return reading
        self._latest[worker] = reading
        self._fresh.add(worker)
        self._closed += reading.closed
        running = {
            frozenset(_place(window) for window in each.held if not window.closed)
            for each in self._latest.values()
        }
        in_step = len(self._latest) == self._workers and len(running) == 1
        due = self._closed or len(self._fresh) == self._workers
        return self._combine() if in_step and due else None

    def finish(self) -> Reading | None:
        """After every worker's last reading, whether or not they stopped in the same window."""
        return self._combine() if self._fresh else None

    def _combine(self) -> Reading:
        readings = [self._latest[worker] for worker in sorted(self._latest)]
        held = [window for reading in readings for window in reading.held]
        running = {w.name: _place(w) for w in sorted(held, key=lambda w: w.start) if not w.closed}
        still_held = {_place(w) for w in held if w.closed} | set(running.values())
        shares: dict[_Place, list[Window]] = defaultdict(list)
        for window in self._closed + held:
            shares[_place(window)].append(window)
        self._closed = [window for window in self._closed if _place(window) in still_held]
        self._fresh.clear()
        sums = [_sum(windows, running.get(at[0]) != at) for at, windows in shares.items()]
        return Reading(
            input=readings[0].input,
            time=max((r.time for r in readings if r.time is not None), default=None),
            up=all(reading.up for reading in readings),
            counters=_counters([reading.counters for reading in readings]),
            closed=[window for window in sums if _place(window) not in still_held],
            held=[window for window in sums if _place(window) in still_held],
        )


def _place(window: Window) -> _Place:
    return window.name, definition(window.view), window.start


def _sum(windows: list[Window], closed: bool) -> Window:
    total = windows[0].copy()
    total.closed = closed
    for window in windows[1:]:
        total.merge(window)
    return total


def _counters(each: list[Counters]) -> Counters:
    return Counters(
        sum(counters.packets for counters in each),
        sum(counters.bytes for counters in each),
        sum(counters.dropped_packets for counters in each),
        _by_name(counters.skipped_frames for counters in each),
        _by_name(counters.updates for counters in each),
        _by_name(counters.state_changes for counters in each),
    )


def _by_name(each: Iterable[dict[str, int]]) -> dict[str, int]:
    sums: Counter[str] = Counter()
    for counts in each:
        sums.update(counts)
    return dict(sums)
