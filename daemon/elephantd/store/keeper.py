"""The store's place in the daemon: follows the readings, and has a thread write checkpoints.

The event loop never waits for the disk. However long a write hangs, readings only replace each
other here, and the next checkpoint takes the latest.
"""

import asyncio
import contextlib
import errno
import logging
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path

import msgspec

from elephantd import clock
from elephantd.clock import SECOND
from elephantd.config.schema import Config, View
from elephantd.errors import Failure
from elephantd.jobs import on_own_thread
from elephantd.store.budget import needs_of
from elephantd.store.medium import Medium
from elephantd.store.store import Outcome, Store
from elephantd.store.wear import Wear, life_years
from elephantd.text import binary_size
from elephantd.views import periods, serial
from elephantd.views.board import Board, Reading, Result
from elephantd.views.window import Window
from flowsketch import seeds

log = logging.getLogger(__name__)

GATHER = 0.3
"""Seconds to wait, after one input's window has closed, for those of the others."""

PATIENCE = 5.0
STOP_PATIENCE = 20.0

_REMEDIES = {
    errno.ENOSPC: "Free some space",
    errno.EDQUOT: "Free some space",
    errno.EROFS: "Remount it writable",
}


class Keeper:
    def __init__(self, config: Config, seed: int | None, board: Board, *, live: bool) -> None:
        self.config, self._board, self._live = config, board, live
        self.seed, self._may_adopt = seeds.check_seed(seed), seed is None
        self.directory = Path(config.nvm.directory)
        self.store: Store | None = None
        self.outcomes: Counter[Outcome] = Counter()
        self.limited = False
        self.last_written: int | None = None
        self._time: int | None = None
        self._age = 0.0
        self._charged_age = self._saved_age = 0.0
        self._boot_time = time.clock_gettime(time.CLOCK_BOOTTIME)
        self._resumed = False
        self._held: dict[str, list[Window]] = {}
        self._dormant: list[Window] = []
        self._lapsed: list[Window] = []
        self._closed: list[Window] = []
        self._sizes: dict[tuple[str, str], tuple[View, int]] = {}
        self._changes = self._saved_changes = 0
        self._writing: asyncio.Task[None] | None = None
        self._began = 0.0
        self._closing = asyncio.Event()

    @property
    def active(self) -> bool:
        return self.store is not None or any(view.persist for view in self.config.views.values())

    def wear(self) -> Wear | None:
        if not self.active:
            return None
        nvm, budget = self.config.nvm, self.store.budget if self.store else None
        written = dict(self.store.written) if self.store else {}
        persistent = [name for name, view in self.config.views.items() if view.persist]
        unsaved = self._changes != self._saved_changes
        return Wear(
            budget=nvm.daily_budget,
            remaining=budget.remaining if budget else nvm.daily_budget,
            limited=self.limited,
            written=sum(written.values()),
            written_by_view={name: written.get(name, 0) for name in persistent},
            checkpoints={o.value: self.outcomes[o] for o in Outcome if o is not Outcome.IDLE},
            last_checkpoint=self.last_written and self.last_written / SECOND,
            unsaved_seconds=self._age - self._saved_age if unsaved else 0,
            life_years=life_years(nvm, budget),
        )

    def open(self) -> None:
        """Before any input starts. Trouble with the disk is not fatal: each checkpoint retries."""
        if self.active:
            try:
                self._take_in(self._open_store())
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EPERM, errno.ENOTDIR, errno.EEXIST):
                    raise Failure(
                        f"cannot use {error.filename}: {str(error.strerror).lower()}. Give this "
                        "user the directory, or choose another nvm.directory."
                    ) from None
                self._fail(error)
        self._may_adopt = False

    def configure(self, config: Config) -> None:
        """What a view has stored stays readable when it stops persisting."""
        self.config, self._sizes = config, {}
        for input, windows in self._held.items():
            same = [(w, v) for w in windows if (v := config.views.get(w.name))]
            lapsed = [w for w, v in same if not (v.persist or serial.view_difference(v, w.view))]
            self._held[input] = _without(windows, lapsed)
            self._lapsed += lapsed
            self._set_dormant(self._dormant + lapsed)
        # Its lane went on counting in that window, so if it persists again the copy is outdated.
        back = [w for w in self._lapsed if (v := config.views.get(w.name)) and v.persist]
        self._lapsed = _without(self._lapsed, back)
        self._set_dormant(_without(self._dormant, back))
        self._closing.set()

    def claim(self, input: str) -> list[Window]:
        """The stored windows that a new input is to carry on, the one set aside first."""
        claimed: dict[tuple[str, bool], Window] = {}
        for window in self._dormant:
            view = self.config.views.get(window.name)
            fits = view and view.persist and not serial.view_difference(view, window.view)
            if fits and window.input == input and window.elephants.seed == self.seed:
                claimed[window.name, window.closed] = window
        self._set_dormant(_without(self._dormant, list(claimed.values())))
        self._held[input] = list(claimed.values())
        return [
            replace(window.copy(), view=self.config.views[window.name])
            for window in claimed.values()
        ]

    def release(self, input: str) -> None:
        """An input has been given up, and its windows wait for its return."""
        self._set_dormant(self._dormant + self._held.pop(input, []))
        self._sizes = {place: size for place, size in self._sizes.items() if place[1] != input}

    def receive(self, reading: Reading) -> None:
        self._tick(reading.time)
        for window in reading.held:
            if window.view.persist:
                self._sizes[window.name, window.input] = window.view, window.memory_bytes
        held = [window for window in reading.held if _is_worth_keeping(window)]
        closed = [window for window in reading.closed if _is_worth_keeping(window)]
        if closed or _totals(held) != _totals(self._held.get(reading.input, [])):
            self._changes += 1
        elif self._changes == self._saved_changes:
            self._saved_age = self._age
        self._held[reading.input] = held
        for window in closed:
            # While the disk hangs, no more of them wait than would be kept.
            own = [w for w in self._closed if (w.name, w.input) == (window.name, window.input)]
            if len(own) > max(window.view.kept, 64):
                self._closed = _without(self._closed, own[:1])
            self._closed.append(window)
            if (
                self._live
                and periods.usual_length(window.view) >= self.config.nvm.checkpoint * SECOND
            ):
                self._closing.set()

    async def run(self, refresh: Callable[[], Awaitable[None]]) -> None:
        """Checkpoints by the real clock, and as windows close. A replay also asks for its own."""
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), self.config.nvm.checkpoint)
                await asyncio.sleep(GATHER)
            if self.active:
                await refresh()
                await self.checkpoint()

    async def checkpoint(self, *, final: bool = False) -> None:
        if not self.active:
            return
        self._closing.clear()
        if self._writing:
            patience = STOP_PATIENCE if final else self._began + PATIENCE - time.monotonic()
            await asyncio.wait([self._writing], timeout=max(patience, 0))
        if self._writing:
            self._fail(OSError(f"a write has hung for {time.monotonic() - self._began:.0f} s"))
            return
        self._began = time.monotonic()
        self._writing = asyncio.create_task(self._write(final))
        await asyncio.wait([self._writing], timeout=STOP_PATIENCE if final else PATIENCE)

    async def _write(self, final: bool) -> None:
        try:
            if self.store is None:
                self._take_in(await on_own_thread(self._open_store))
            changes, age = self._changes, self._age
            outcome = await on_own_thread(self._prepare(final))
        except (OSError, Failure) as error:
            self._fail(error)
            return
        finally:
            self._writing = None
        self.outcomes[outcome] += 1
        if outcome is Outcome.SKIPPED and (final or not self.limited):
            log.warning(
                "the write budget of %s a day %s. Raise nvm.budget to lose less in a power cut.",
                binary_size(self.config.nvm.daily_budget),
                "cannot pay for a last checkpoint" if final else "makes checkpoints rarer",
            )
        self.limited = outcome is Outcome.SKIPPED
        if not self.limited:
            self._saved_changes, self._saved_age = changes, max(age, self._saved_age)
        if outcome is Outcome.WRITTEN:
            self.last_written = self._time or clock.now()

    def _prepare(self, final: bool) -> Callable[[], Outcome]:
        """Takes what is to be written, and returns the blocking work."""
        store, now = self.store, self._time
        assert store
        if now is not None and (over := [w for w in self._dormant if w.end <= now]):
            self._set_dormant([window for window in self._dormant if window.end > now])
            for window in over:
                self._closed.append(replace(window, closed=True, view=self._kept_as(window)))
                self._board.keep(Result(self._closed[-1]))
        closed, self._closed = self._closed, []
        windows = [*self._dormant, *(w for held in self._held.values() for w in held)]
        seconds, self._charged_age = self._age - self._charged_age, self._age
        if not self._resumed and now is not None:
            seconds += self._downtime(store, now)
        needs = needs_of(self._sizes.values(), self._medium)
        limit = self.config.nvm.daily_budget

        def work() -> Outcome:
            store.budget.limit, store.budget.needs = limit, needs
            store.budget.advance(seconds, now if self._resumed else store.budget.time)
            for window in closed:
                store.take_closed(window, self._board.annotate)
            return store.checkpoint(windows, final=final)

        return work

    def _downtime(self, store: Store, now: int) -> float:
        """Time that passed while no daemon ran. It counts only if both clocks can be believed."""
        then = store.budget.time
        if self._live and clock.is_unset(now):
            return 0
        self._resumed = True
        if then is None or (self._live and clock.is_unset(then)):
            return 0
        return max((now - then) / SECOND - self._age, 0)

    def _kept_as(self, window: Window) -> View:
        """A stored window's view, with the `keep` of today's view of that name."""
        view = self.config.views.get(window.name)
        keep = view.keep if view and view.persist else 10_000
        return msgspec.structs.replace(window.view, persist=True, keep=keep)

    def _tick(self, moment: int | None) -> None:
        if self._live:
            now = time.clock_gettime(time.CLOCK_BOOTTIME)
            self._age, self._boot_time = self._age + now - self._boot_time, now
        elif moment is not None and self._time is not None:
            self._age += max(moment - self._time, 0) / SECOND
        self._time = self._time if moment is None else moment

    def _open_store(self) -> Store:
        nvm = self.config.nvm
        self._medium = Medium(self.directory, nvm.sync_overhead)
        store = Store(self.directory, nvm.daily_budget, self._medium, self.seed, self._may_adopt)
        if self._medium.is_volatile:
            log.warning(
                "%s is on %s, in RAM, and will not survive a power cut. Choose an nvm.directory "
                "on flash.",
                self.directory,
                self._medium.kind,
            )
        return store

    def _take_in(self, store: Store) -> None:
        self.store, self.seed = store, store.seed
        self._board.restore(closed.read() for closed in store.closed)
        loaded, store.loaded = store.loaded, []
        self._set_dormant([replace(w, view=self._kept_as(w)) for w in loaded])

    def _set_dormant(self, windows: list[Window]) -> None:
        self._dormant = windows
        self._board.dormant = [Result(replace(window, closed=True)) for window in windows]

    def _fail(self, error: Exception) -> None:
        self.outcomes[Outcome.FAILED] += 1
        number = error.errno if isinstance(error, OSError) else None
        log.error(
            "no checkpoint in %s: %s. %s; counting goes on, and checkpoints resume by themselves.",
            self.directory,
            str(getattr(error, "strerror", None) or error).rstrip("."),
            _REMEDIES.get(number or 0, "Check the disk"),
        )


def _is_worth_keeping(window: Window) -> bool:
    return window.view.persist and bool(window.packets or window.dropped_packets)


def _without(windows: list[Window], others: list[Window]) -> list[Window]:
    return [window for window in windows if window not in others]


def _totals(windows: list[Window]) -> list[tuple[int, int, int]]:
    return [(window.start, window.packets, window.dropped_packets) for window in windows]
