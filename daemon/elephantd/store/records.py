"""What the store holds, and the records that change it. A record is deflated MessagePack."""

import sys
import zlib
from dataclasses import dataclass, field
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from elephantd.store import deltas
from elephantd.views.report import Report
from elephantd.views.serial import LATEST

MAX_RECORD = 2**32

# What is read is added to and written again, so it must leave room in 64 bits.
_Amount = Annotated[float, Meta(ge=-1e18, le=1e18)]
_Whole = Annotated[int, Meta(ge=-(2**62), le=2**62)]
_Count = Annotated[int, Meta(ge=0, le=2**62)]


class Ledger(Struct, array_like=True):
    """The budget's memory. `age` is a clock of its own, in seconds, that only runs forward."""

    age: _Amount = 0
    time: _Whole | None = None
    """What the inputs' clock said at that age."""
    savings: tuple[_Amount, _Amount] | None = None
    spent: dict[_Whole, _Count] = {}
    """Bytes, by ten minutes of age. A journal record lists only those that changed."""


class Open(Struct, array_like=True, tag=1):
    """A window that can still be counted in."""

    number: _Count
    image: bytes


class Change(Struct, array_like=True, tag=2):
    number: _Count
    delta: bytes
    checksum: int
    """Of the image after it."""


class Closed(Struct, array_like=True, tag=3, frozen=True):
    number: _Count
    view: str
    input: str
    start: _Amount
    end: _Amount
    top: Annotated[int, Meta(ge=1)]
    report: bytes
    """Deflated JSON, as the API gives it."""

    def read(self, top: int | None = None) -> Report:
        """`top` overrides the view's, and 0 lists every key that was stored."""
        whole = msgspec.json.decode(_inflate(self.report), type=Report)
        counts = [whole.packets, whole.bytes, whole.dropped_packets, whole.distinct or 0]
        counts += [count for e in whole.elephants for count in (e.estimate, e.lower, e.upper)]
        if max(abs(whole.start), abs(whole.end)) > LATEST / 1e6 or max(map(abs, counts)) > 2**63:
            raise ValueError("a report's figures are out of range")
        count = self.top if top is None else top
        return msgspec.structs.replace(whole, elephants=whole.elephants[: count or None])


class Drop(Struct, array_like=True, tag=4):
    number: _Count


Entry = Open | Change | Closed | Drop


class Record(Struct, array_like=True):
    entries: list[Entry]
    ledger: Ledger | None = None
    seed: str | None = None
    """In decimal, in the record that ends a snapshot and in no other."""

    def encode(self) -> bytes:
        return zlib.compress(msgspec.msgpack.encode(self))


def decode(data: bytes) -> Record:
    """Raises ValueError."""
    try:
        return msgspec.msgpack.decode(_inflate(data), type=Record)
    except RecursionError:
        raise ValueError("a record is nested too deeply") from None


def close(number: int, report: Report, top: int) -> Closed:
    text = zlib.compress(msgspec.json.encode(report))
    return Closed(number, report.view, report.input, report.start, report.end, top, text)


@dataclass
class Contents:
    """Windows have numbers, in the order in which they were first stored, or closed."""

    images: dict[int, bytes] = field(default_factory=dict)
    closed: dict[int, Closed] = field(default_factory=dict)
    ledger: Ledger = field(default_factory=Ledger)
    seed: int | None = None

    def apply(self, record: Record) -> bool:
        """False if a change did not fit its image, which then stays as it was."""
        fitted = True
        for entry in record.entries:
            if isinstance(entry, Open):
                self.images[entry.number] = entry.image
            elif isinstance(entry, Closed):
                self.closed[entry.number] = entry
            elif isinstance(entry, Drop):
                self.images.pop(entry.number, None)
                self.closed.pop(entry.number, None)
            else:
                fitted &= self._change(entry)
        if record.ledger:
            spent = self.ledger.spent | record.ledger.spent
            self.ledger = msgspec.structs.replace(record.ledger, spent=spent)
        if record.seed and record.seed.isdecimal() and len(record.seed) < 80:
            self.seed = int(record.seed) % 2**256
        return fitted

    def _change(self, change: Change) -> bool:
        try:
            image = deltas.apply(self.images[change.number], change.delta)
        except (KeyError, ValueError):
            return False
        if zlib.crc32(image) == change.checksum:
            self.images[change.number] = image
        return self.images[change.number] is image


def _inflate(data: bytes) -> bytes:
    inflater = zlib.decompressobj()
    try:
        inflated = inflater.decompress(data, min(MAX_RECORD, sys.maxsize))
    except zlib.error as error:
        raise ValueError(str(error)) from None
    if not inflater.eof:
        raise ValueError("a record is cut short or too large")
    return inflated
