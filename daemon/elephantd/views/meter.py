"""The pipeline of one input. `analyze` and `run` differ only in what they feed it, and when."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from elephantd.capture.frames import FrameSource
from elephantd.clock import FOREVER
from elephantd.config.schema import View
from elephantd.decode import foreign
from elephantd.decode.decoder import Decoder
from elephantd.decode.fields import LOCALITY_FIELDS
from elephantd.decode.networks import Network, locality
from elephantd.views.keys import key_format
from elephantd.views.pump import Pause, Pump, Tap
from elephantd.views.serial import view_difference
from elephantd.views.series import Series
from elephantd.views.window import Window
from flowsketch import seeds


@dataclass
class Counters:
    """Totals since the start, which no window resets."""

    packets: int = 0
    bytes: int = 0
    dropped_packets: int = 0
    skipped_frames: dict[str, int] = field(default_factory=dict)
    updates: dict[str, int] = field(default_factory=dict)
    """By view, as are the state changes."""
    state_changes: dict[str, int] = field(default_factory=dict)


class Meter:
    """Belongs to one thread."""

    def __init__(
        self,
        input: str,
        views: Mapping[str, View],
        seed: int,
        *,
        decapsulate: bool,
        live: bool,
        on_close: Callable[[Window], None] = lambda window: None,
    ) -> None:
        self.input, self.live = input, live
        self.on_close = on_close
        self.observing = True
        self.time: int | None = None
        self.earliest, self.latest = FOREVER, -FOREVER
        self.series: dict[str, Series] = {}
        self._seed = seed
        self._decoder = Decoder(decapsulate, foreign.find_ip)
        self._pump = Pump(self._decoder)
        self._taps: dict[str, Tap] = {}
        self._counters = Counters()
        self._locality = locality([])
        self.configure(views, decapsulate)

    def configure(self, views: Mapping[str, View], decapsulate: bool) -> None:
        """A view that counts as it did keeps its windows. Those of the others close."""
        self._decoder.decapsulate = decapsulate
        for name, series in list(self.series.items()):
            if name in views and not view_difference(series.view, views[name]):
                series.restyle(views[name])
                continue
            series.finish()
            del self.series[name], self._taps[name]
            if name not in views:
                del self._counters.updates[name], self._counters.state_changes[name]
        for name, view in views.items():
            if name not in self.series:
                self._add_view(name, view)
        self._connect_taps()
        if self.time is not None:
            self.advance(self.time)

    def set_local_networks(self, networks: Iterable[Network]) -> None:
        self._locality = locality(networks)
        self._connect_taps()

    def feed(self, source: FrameSource, until: int = FOREVER) -> int | None:
        """Count the source's frames. Returns the time of one that has to wait for `until`."""
        while True:
            first, end = -FOREVER, until
            for name, series in self.series.items():
                first, end = max(first, series.accepted[0]), min(end, series.accepted[1])
                sketches = series.running.sketches.values() if series.running else ()
                self._taps[name].connect([sketch.kernel for sketch in sketches])
            pause = self._pump.run(source, first, end)
            self._credit()
            waiting = source.next_time
            if waiting is None or waiting >= until:
                return waiting
            if pause == Pause.BOUNDARY:
                self.advance(waiting)
            else:
                for window in self._running():
                    window.elephants.make_room()

    def advance(self, moment: int) -> None:
        self.time = moment
        for series in self.series.values():
            series.advance(moment, self.observing)

    def count_drops(self, packets: int) -> None:
        self._counters.dropped_packets += packets
        for window in self._running():
            window.dropped_packets += packets

    def finish(self) -> None:
        """Close every window."""
        for series in self.series.values():
            series.finish()

    def counters(self) -> Counters:
        counters = self._counters
        return Counters(
            counters.packets,
            counters.bytes,
            counters.dropped_packets,
            self._decoder.skipped_frames,
            dict(counters.updates),
            dict(counters.state_changes),
        )

    def _add_view(self, name: str, view: View) -> None:
        key = key_format(view)
        self._taps[name] = Tap(
            key.pieces(), key.size, view.weight == "bytes", seeds.hasher(self._seed)
        )
        self.series[name] = Series(name, view, self.input, self._seed, self.live, self._closed)
        self._counters.updates.setdefault(name, 0)
        self._counters.state_changes.setdefault(name, 0)

    def _closed(self, window: Window) -> None:
        self.on_close(window)

    def _connect_taps(self) -> None:
        self._pump.connect(list(self._taps.values()))
        wanted = any(LOCALITY_FIELDS.intersection(s.view.key) for s in self.series.values())
        self._pump.locality = self._locality if wanted else None

    def _running(self) -> list[Window]:
        return [series.running for series in self.series.values() if series.running]

    def _credit(self) -> None:
        pump, counters = self._pump, self._counters
        if pump.earliest > pump.latest:
            return
        counters.packets += pump.packets
        counters.bytes += pump.bytes
        for window in self._running():
            updates, state_changes = self._taps[window.name].take_counts()
            counters.updates[window.name] += updates
            counters.state_changes[window.name] += state_changes
            window.packets += pump.packets
            window.bytes += pump.bytes
            window.state_changes += state_changes
        self.earliest, self.latest = (
            min(self.earliest, pump.earliest),
            max(self.latest, pump.latest),
        )
        self.advance(pump.latest)
