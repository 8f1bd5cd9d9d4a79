"""Everything that the page and `top` show of one view, in one answer."""

from msgspec import Struct
from msgspec.structs import replace

from elephantd import __version__
from elephantd.clock import SECOND
from elephantd.host.directory import Directory
from elephantd.store.wear import Wear
from elephantd.views import periods
from elephantd.views.board import LONG_WINDOW, Board, Track
from elephantd.views.report import Report
from elephantd.views.timeline import Chart

YOUNG = 2.0
"""Until a window is this many seconds old, or half over, the one before it says more."""


class Choice(Struct, frozen=True):
    view: str
    input: str
    long: bool
    """Whether its windows are periods of usage, where totals say more than rates."""
    up: bool


class Live(Struct, frozen=True):
    version: str
    choices: list[Choice]
    report: Report | None
    """Of the view and input asked for, or else of the nearest that there is."""
    chart: Chart | None
    flash: Wear | None


def live(
    board: Board, directory: Directory, flash: Wear | None, view: str | None, input: str | None
) -> Live:
    tracks = list(board.tracks())
    choices = [Choice(t.name, t.input, _is_long(t), board.inputs[t.input].up) for t in tracks]
    if not tracks:
        return Live(__version__, choices, None, None, flash)
    track = min(tracks, key=lambda t: (t.name != view, t.input != input, _is_long(t)))
    result, young = track.running, min(YOUNG * SECOND, periods.usual_length(track.view) / 2)
    if not result or (result.window.observed < young and track.latest_closed):
        result = track.latest_closed
    chart = track.timeline.chart()
    chart = replace(chart, info=[directory.describe(key) for key in chart.keys])
    report = board.annotate(result.report) if result else None
    return Live(__version__, choices, report, chart, flash)


def _is_long(track: Track) -> bool:
    return periods.usual_length(track.view) > LONG_WINDOW
