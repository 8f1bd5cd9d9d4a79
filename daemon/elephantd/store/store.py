"""Makes the flash mirror the windows that it is given, as far as the budget allows.

Its methods block, and are called from one thread at a time.
"""

import enum
import fcntl
import itertools
import os
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from elephantd.clock import SECOND
from elephantd.errors import Failure
from elephantd.store import budget, deltas, reader, records
from elephantd.store.budget import Budget, Purpose
from elephantd.store.journal import Journal, Plan
from elephantd.store.medium import Medium
from elephantd.store.records import Change, Closed, Drop, Entry, Open, Record
from elephantd.views import history, periods, serial
from elephantd.views.report import Report, report
from elephantd.views.window import Window

MOST_KEYS = 100_000


class Outcome(enum.Enum):
    WRITTEN = "written"
    SKIPPED = "skipped"
    FAILED = "failed"
    IDLE = "idle"


class Store:
    def __init__(self, directory: Path, limit: int, medium: Medium, seed: int, adopt: bool) -> None:
        """Locks and loads the directory. With `adopt`, a stored seed takes the place of `seed`."""
        directory.mkdir(0o700, parents=True, exist_ok=True)
        self._lock = _lock(directory)
        try:
            stored = reader.read(directory)
        except BaseException:
            self.close()
            raise
        self.loaded = list(stored.windows.values())
        self.budget = Budget(limit, stored.contents.ledger)
        self.budget.spend(stored.unfinished, Purpose.CHECKPOINT, recorded=False)
        self.written: Counter[str] = Counter()
        """Bytes at the device, by view."""
        seeds = [stored.contents.seed, *(window.elephants.seed for window in self.loaded), seed]
        self.seed = next(s for s in seeds if s is not None) if adopt else seed
        self._directory, self._medium = directory, medium
        self._journal = Journal(directory, stored, medium)
        self._flash = stored.contents
        self._marks = {number: _mark(window) for number, window in stored.windows.items()}
        self._closed = dict(sorted(self._flash.closed.items()))
        self._brief: dict[int, Closed] = {}
        self._numbers = itertools.count(max([0, *self._marks, *self._closed]) + 1)

    def close(self) -> None:
        os.close(self._lock)

    @property
    def closed(self) -> list[Closed]:
        return list(self._closed.values())

    def take_closed(
        self, window: Window, annotate: Callable[[Report], Report] = lambda r: r
    ) -> None:
        """It is stored with every key that it holds if the budget has room, or else its top."""
        view, number = window.view, next(self._numbers)
        brief = self._brief[number] = records.close(number, annotate(report(window)), view.top)
        share = min(periods.usual_length(view) / SECOND / budget.DAY, 1 / max(view.kept, 1))
        whole = records.close(number, annotate(report(window, MOST_KEYS)), view.top)
        room = self.budget.spare / 5 * share / max(len(self._marks), 1)
        self._closed[number] = whole if len(whole.report) <= room else brief
        own = [c for c in self._closed.values() if (c.view, c.input) == (window.name, window.input)]
        for expired in set(own) - set(history.kept(own, view.kept)):
            del self._closed[expired.number]
            self._brief.pop(expired.number, None)

    def checkpoint(self, windows: Sequence[Window], *, final: bool = False) -> Outcome:
        """`windows` are all that are open. Raises OSError, and can then be called again."""
        images, marks, changes = self._compare(windows)
        closings = [entry for n, entry in self._closed.items() if n not in self._flash.closed]
        changes += [Drop(n) for n in self._flash.closed.keys() - self._closed.keys()]
        if not (changes or closings or self._journal.has_damage):
            return Outcome.IDLE
        purpose = Purpose.STOP if final else Purpose.CLOSING if closings else Purpose.CHECKPOINT
        fullness = self._journal.fullness
        compacts = self._journal.needs_snapshot or (fullness >= 1 and not final)
        if compacts and self._snapshot(images, marks, purpose):
            return Outcome.WRITTEN
        if self._journal.needs_snapshot:
            return Outcome.SKIPPED
        # Once compaction is long overdue, appends stop until it has been saved up for.
        if (fullness < 2 or final) and self._append([*changes, *closings], marks, purpose):
            return Outcome.WRITTEN
        if closings:
            self._append_closings(closings, purpose)
        return Outcome.SKIPPED

    def _compare(
        self, windows: Sequence[Window]
    ) -> tuple[dict[int, bytes], dict[int, "_Mark"], list[Entry]]:
        """The images and marks that the flash should have, and the entries that get it there."""
        unmatched = dict(self._marks)
        images, marks = {}, {}
        changes: list[Entry] = []
        for window in windows:
            mark = _mark(window)
            number = next((n for n, old in unmatched.items() if old[0] == mark[0]), None)
            if number is not None and unmatched.pop(number) == mark:
                images[number], marks[number] = self._flash.images[number], mark
                continue
            number = next(self._numbers) if number is None else number
            images[number], marks[number] = serial.to_image(window, include_seed=True), mark
            changes.append(_cheapest(number, self._flash.images.get(number), images[number]))
        return images, marks, [*changes, *map(Drop, unmatched)]

    def _snapshot(
        self, images: dict[int, bytes], marks: dict[int, "_Mark"], purpose: Purpose
    ) -> bool:
        """Each open window has a record of its own, so that damage to one spares the others."""
        entries: list[Entry] = [Open(*item) for item in images.items()]
        encoded = [Record([entry]).encode() for entry in entries]
        last = Record(list(self._closed.values()), seed=str(self.seed))
        shares = _shares([*entries, *last.entries], marks)

        def plan(length: int) -> Plan:
            return self._journal.plan_snapshot([*map(len, encoded), length])

        if not self._commit(encoded, last, plan, purpose, shares):
            return False
        self._flash.images, self._flash.closed, self._marks = images, dict(self._closed), marks
        self._brief.clear()
        self._journal.set_damage_aside()
        return True

    def _append(self, entries: list[Entry], marks: dict[int, "_Mark"], purpose: Purpose) -> bool:
        def plan(length: int) -> Plan:
            roomy = self._journal.plan_append(length, ahead=True)
            if purpose is not Purpose.STOP and self.budget.affords(
                4 * roomy.cost, Purpose.CHECKPOINT
            ):
                return roomy
            return self._journal.plan_append(length, ahead=False)

        if not self._commit(
            [], Record(entries), plan, purpose, _shares(entries, self._marks | marks)
        ):
            return False
        self._flash.apply(Record(entries))
        self._marks = marks
        self._brief.clear()
        return True

    def _append_closings(self, closings: list[Closed], purpose: Purpose) -> None:
        """All that the reserve promises: the closed windows' top lists, in place of their cells."""
        brief = [self._brief[entry.number] for entry in closings]
        places = {(entry.view, entry.input, entry.start) for entry in brief}
        marks = {n: mark for n, mark in self._marks.items() if mark[0][:3] not in places}
        gone = (self._marks.keys() - marks.keys()) | (
            self._flash.closed.keys() - self._closed.keys()
        )
        if self._append([*map(Drop, gone), *brief], marks, purpose):
            self._closed.update((entry.number, entry) for entry in brief)

    def _commit(
        self,
        encoded: list[bytes],
        last: Record,
        plan_for: Callable[[int], Plan],
        purpose: Purpose,
        shares: dict[str, int],
    ) -> bool:
        # The last record carries the ledger, which carries the cost of that record.
        plan = plan_for(len(last.encode()))
        while self.budget.affords(cost := plan.cost, purpose):
            last.ledger = self.budget.ledger_after(cost, purpose, whole=plan.is_snapshot)
            data = last.encode()
            plan = plan_for(len(data))
            if plan.cost <= cost:
                break
        else:
            return False
        recorded = False
        try:
            self._journal.write(plan, [*encoded, data])
            recorded = True
        finally:
            if self._journal.touched:
                self.budget.spend(cost, purpose, recorded=recorded)
                total = sum(shares.values())
                parts = Counter({name: cost * n // total for name, n in shares.items()})
                self.written = self.written + parts + Counter({"": cost - parts.total()})
        return True


_Mark = tuple[tuple[object, ...], tuple[int, ...]]


def _mark(window: Window) -> _Mark:
    """Which window this is, and what must differ for it to be worth writing."""
    which = window.name, window.input, window.start / SECOND, serial.definition(window.view)
    return (*which, window.elephants.seed), (window.packets, window.dropped_packets, window.closed)


def _cheapest(number: int, old: bytes | None, new: bytes) -> Entry:
    if old is None or len(old) != len(new):
        return Open(number, new)
    delta = deltas.between(old, new)
    if len(delta) > len(new) // 2 and len(zlib.compress(delta, 1)) > len(zlib.compress(new, 1)):
        return Open(number, new)
    return Change(number, delta, zlib.crc32(new))


def _shares(entries: Sequence[Entry], marks: dict[int, _Mark]) -> dict[str, int]:
    """How much of a write each view caused, roughly."""
    shares: dict[str, int] = defaultdict(int)
    for entry in entries:
        if isinstance(entry, Closed):
            shares[entry.view] += len(entry.report)
        elif not isinstance(entry, Drop):
            data = entry.image if isinstance(entry, Open) else entry.delta
            shares[str(marks[entry.number][0][0])] += len(data) - data.count(0) + 1
    return shares


def _lock(directory: Path) -> int:
    """The lock is on the directory itself, so taking it writes nothing."""
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, BlockingIOError):
            raise Failure(
                f"{directory} is locked by another elephantd. Stop it, or choose another "
                "nvm.directory."
            ) from None
        raise
    return descriptor
