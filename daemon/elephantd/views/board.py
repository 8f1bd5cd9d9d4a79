"""The latest results of every input, as the event loop sees them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from elephantd.clock import SECOND
from elephantd.config.schema import View
from elephantd.views import history, periods
from elephantd.views.keys import Key
from elephantd.views.meter import Counters
from elephantd.views.report import Report, report
from elephantd.views.serial import view_difference
from elephantd.views.timeline import Timeline
from elephantd.views.window import Window

LONG_WINDOW = 300 * SECOND
"""Metrics follow the running window where waiting for it to close would take longer than this."""


@dataclass(frozen=True)
class Reading:
    """One input at one instant, between two packets."""

    input: str
    time: int | None
    up: bool
    counters: Counters
    closed: list[Window]
    """Closed for good since the last reading, oldest first."""
    held: list[Window]
    """Copies of each view's running window, and before it of one that is set aside."""
    checkpoint: bool = False
    """Whether a replay has reached the time for one."""


class Result:
    """A window, and its report once someone has asked for it."""

    def __init__(self, window: Window) -> None:
        self.window = window

    @cached_property
    def report(self) -> Report:
        return report(self.window)


@dataclass
class Track:
    """One view on one input."""

    name: str
    view: View
    input: str
    last_closed: Result | None = None
    aside: Result | None = None
    running: Result | None = None

    def __post_init__(self) -> None:
        self.timeline = Timeline(self.view)

    @property
    def latest_closed(self) -> Result | None:
        return self.aside or self.last_closed

    @property
    def current(self) -> Result | None:
        """The window that metrics describe."""
        if periods.usual_length(self.view) > LONG_WINDOW:
            return self.running or self.latest_closed
        return self.latest_closed or self.running

    def look(self, time: float, total: int) -> None:
        if self.running and self.timeline.is_due(time):
            closed = self.latest_closed.report if self.latest_closed else None
            self.timeline.note(time, total, self.running.report, closed)

    def reports(self, kept: list[Report]) -> list[Report]:
        if self.aside:
            kept = history.kept([*kept, self.aside.report], max(self.view.kept, 1))
        elif self.last_closed and all(r is not self.last_closed.report for r in kept):
            kept = [*kept, self.last_closed.report]
        return [*kept, self.running.report] if self.running else kept


@dataclass
class Input:
    name: str
    time: int | None = None
    up: bool = False
    counters: Counters = field(default_factory=Counters)
    tracks: dict[str, Track] = field(default_factory=dict)

    def track(self, window: Window) -> Track:
        """A view that has changed in what it counts starts a new track."""
        track = self.tracks.get(window.name)
        if track is None or (
            track.view != window.view and view_difference(track.view, window.view)
        ):
            track = self.tracks[window.name] = Track(window.name, window.view, self.name)
        track.view = window.view
        return track


class Board:
    def __init__(self, annotate: Callable[[Report], Report] = lambda report: report) -> None:
        self.annotate = annotate
        self.inputs: dict[str, Input] = {}
        self.dormant: list[Result] = []
        """Stored windows that no input is counting in: its link is gone, or its view changed."""
        self._kept: dict[tuple[str, str], list[Report]] = {}

    def receive(self, reading: Reading) -> None:
        input = self.inputs.setdefault(reading.input, Input(reading.input))
        input.time, input.up, input.counters = reading.time, reading.up, reading.counters
        for track in input.tracks.values():
            track.aside = track.running = None
        for window in reading.closed:
            result = input.track(window).last_closed = Result(window)
            if window.packets or not window.view.persist:
                self.keep(result)
        for window in reading.held:
            if window.closed:
                input.track(window).aside = Result(window)
            else:
                input.track(window).running = Result(window)
        for track in [track for track in input.tracks.values() if not track.running]:
            self._drop(input, track)
        for track in input.tracks.values():
            if input.time is not None:
                track.look(input.time / SECOND, getattr(input.counters, track.view.weight))

    def show(self, window: Window) -> None:
        """A closed window from elsewhere, which replaces any that was shown for its period."""
        input = self.inputs.setdefault(window.input, Input(window.input, up=True))
        track, result = input.track(window), Result(window)
        result.report = self.annotate(result.report)
        if not track.last_closed or track.last_closed.window.start <= window.start:
            track.last_closed = result
            track.timeline.note_closed(result.report)
        place = window.input, window.name
        reports = {each.start: each for each in [*self._kept.get(place, []), result.report]}
        self._kept[place] = history.kept([reports[s] for s in sorted(reports)], window.view.kept)

    def withdraw(self, input: str, view: str) -> None:
        if input in self.inputs:
            self.inputs[input].tracks.pop(view, None)
        self._kept.pop((input, view), None)

    def keep(self, closed: Result) -> None:
        place = closed.window.input, closed.window.name
        closed.report = self.annotate(closed.report)  # as it is now, for good
        reports = [*self._kept.get(place, []), closed.report]
        self._kept[place] = history.kept(reports, closed.window.view.kept)

    def restore(self, stored: Iterable[Report]) -> None:
        """Closed windows from the store, oldest first."""
        for each in reversed(list(stored)):
            self._kept.setdefault((each.input, each.view), []).insert(0, each)

    def forget(self, input: str) -> None:
        gone = self.inputs.pop(input, Input(input))
        for track in list(gone.tracks.values()):
            self._drop(gone, track)

    def _drop(self, input: Input, track: Track) -> None:
        """Its windows that are on flash stay."""
        del input.tracks[track.name]
        if not track.view.persist:
            self._kept.pop((input.name, track.name), None)

    def elephant_keys(self) -> list[Key]:
        """Those of the running windows, and of the windows that metrics describe."""
        results = dict.fromkeys(r for t in self.tracks() for r in (t.running, t.current) if r)
        return [e.key for r in results if r.window.packets for e in r.report.elephants]

    def tracks(self) -> Iterator[Track]:
        for input in self.inputs.values():
            yield from input.tracks.values()

    def reports(self, view: str | None = None, input: str | None = None) -> list[Report]:
        """For each input and view: the closed windows that are kept, and then the running one."""
        tracks = {(track.input, track.name): track for track in self.tracks()}
        dormant = [((result.window.input, result.window.name), result) for result in self.dormant]
        found = []
        for place in dict.fromkeys([*tracks, *self._kept, *dict(dormant)]):
            if input in (None, place[0]) and view in (None, place[1]):
                closed = self._kept.get(place, []) + [r.report for at, r in dormant if at == place]
                found += tracks[place].reports(closed) if place in tracks else closed
        return list(map(self.annotate, found))
