"""The latest results of every input, as the event loop sees them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from elephantd.clock import SECOND
from elephantd.config.schema import View
from elephantd.views import periods
from elephantd.views.meter import Counters
from elephantd.views.report import Report, report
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

    @property
    def latest_closed(self) -> Result | None:
        return self.aside or self.last_closed

    @property
    def current(self) -> Result | None:
        """The window that metrics describe."""
        if periods.usual_length(self.view) > LONG_WINDOW:
            return self.running or self.latest_closed
        return self.latest_closed or self.running

    def reports(self) -> list[Report]:
        return [result.report for result in (self.latest_closed, self.running) if result]


@dataclass
class Input:
    name: str
    time: int | None = None
    up: bool = False
    counters: Counters = field(default_factory=Counters)
    tracks: dict[str, Track] = field(default_factory=dict)

    def track(self, window: Window) -> Track:
        if window.name not in self.tracks:
            self.tracks[window.name] = Track(window.name, window.view, self.name)
        return self.tracks[window.name]


class Board:
    def __init__(self) -> None:
        self.inputs: dict[str, Input] = {}

    def receive(self, reading: Reading) -> None:
        input = self.inputs.setdefault(reading.input, Input(reading.input))
        input.time, input.up, input.counters = reading.time, reading.up, reading.counters
        for track in input.tracks.values():
            track.aside = track.running = None
        for window in reading.held:
            if window.closed:
                input.track(window).aside = Result(window)
            else:
                input.track(window).running = Result(window)
        for window in reading.closed:
            input.track(window).last_closed = Result(window)

    def tracks(self) -> Iterator[Track]:
        for input in self.inputs.values():
            yield from input.tracks.values()
