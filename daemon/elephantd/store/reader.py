"""Reads a store without changing it. Whatever is intact is loaded."""

from dataclasses import dataclass, field
from pathlib import Path

from elephantd.errors import Failure
from elephantd.store import pages, records
from elephantd.store.records import Contents, Record
from elephantd.views import serial
from elephantd.views.window import Window

SUFFIX = ".journal"


@dataclass
class Segment:
    """One file: a snapshot, and the journal of what changed after it."""

    path: Path
    generation: int = 0
    size: int = 0
    """Pages in the file."""
    snapshot: int = 0
    """Pages of its snapshot, or 0 if that was never finished."""
    end: int = 0
    """The page after its last whole record."""
    damaged: bool = False


@dataclass
class Stored:
    contents: Contents = field(default_factory=Contents)
    windows: dict[int, Window] = field(default_factory=dict)
    segments: list[Segment] = field(default_factory=list)
    current: Segment | None = None
    """The one that further records can be added to."""
    unfinished: int = 0
    """Bytes that were written after the last whole record, and so are in no ledger."""

    @property
    def damaged(self) -> list[Path]:
        return [segment.path for segment in self.segments if segment.damaged]


def read(directory: Path) -> Stored:
    """Raises OSError if the directory or a file in it cannot be opened."""
    paths = sorted(path for path in directory.iterdir() if path.suffix == SUFFIX and path.is_file())
    files = sorted(map(_read_segment, paths), key=lambda file: file[0].generation)
    stored = Stored(segments=[segment for segment, _, _ in files])
    # The newest sound snapshot is the base. Damaged files after it add what they still can.
    sound = [i for i, (s, _, _) in enumerate(files) if s.snapshot and not s.damaged]
    for segment, found, unfinished in files[sound[-1] if sound else 0 :]:
        stored.unfinished += unfinished
        if segment.snapshot or segment.damaged:
            fitted = [stored.contents.apply(record) for record in found]
            segment.damaged |= not all(fitted)
            stored.current = segment
    _check_windows(stored)
    if stored.damaged:
        stored.current = None
    return stored


def _read_segment(path: Path) -> tuple[Segment, list[Record], int]:
    data = path.read_bytes()
    try:
        found = pages.unpack(data)
    except pages.NewerVersion as version:
        raise Failure(
            f"{path} has format version {version}, and this release reads up to {pages.VERSION}. "
            "It was left untouched: upgrade elephantd, or choose another nvm.directory."
        ) from None
    segment = Segment(path, found.generation, len(data) // pages.PAGE, damaged=found.damaged)
    whole, gaps = [], []
    for first, encoded in sorted(found.records):
        try:
            record = records.decode(encoded)
        except ValueError:
            segment.damaged = True
            continue
        if first != segment.end:
            gaps.append(first)
        segment.end = first + pages.pages_for(len(encoded))
        whole.append(record)
        if record.seed is not None and not gaps:
            segment.snapshot = segment.end
        # The pages of one write land in any order, so an unfinished snapshot may have gaps.
        # A journal record, though, is written only when all before it are on the device.
        segment.damaged |= bool(gaps) and record.ledger is not None and record.seed is None
    finished = segment.end if segment.snapshot or segment.damaged else 0
    return segment, whole, max(found.pages - finished, 0) * pages.PAGE


def _check_windows(stored: Stored) -> None:
    contents = stored.contents
    for number in [*contents.images, *contents.closed]:
        try:
            if number in contents.images:
                stored.windows[number] = serial.from_image(contents.images[number])
            if number in contents.closed:
                contents.closed[number].read()
        except ValueError:
            contents.apply(Record([records.Drop(number)]))
            stored.windows.pop(number, None)
            assert stored.current
            stored.current.damaged = True
    # After damage, a window can be there both as it was while open and as it was closed.
    closed = {(c.view, c.input, c.start): n for n, c in contents.closed.items()}
    for number, window in list(stored.windows.items()) if stored.damaged else []:
        if closed.get((window.name, window.input, window.start / 1e6), -1) > number:
            del stored.windows[number], contents.images[number]
