"""pcap and pcapng, read through one buffer of bounded size."""

import logging
import struct
from collections.abc import Iterator

from elephantd.capture.filters import Filter
from elephantd.capture.frames import FrameSource
from elephantd.capture.records import Records, Stop
from elephantd.capture.streams import Stream
from elephantd.errors import Failure
from elephantd.text import binary_size

log = logging.getLogger(__name__)

READ_SIZE = 256 * 1024  # what was read is still in the CPU's cache when it is decoded
USUAL_RECORD = 256 * 1024  # libpcap's limit, unless the file declares a longer snapshot
MAX_RECORD = 1024 * 1024
MAX_INTERFACES = 4096

# A pcap file's magic number gives the ticks in a second and the size of a record's header.
_PCAP_KINDS = {0xA1B2C3D4: (10**6, 16), 0xA1B23C4D: (10**9, 16), 0xA1B2CD34: (10**6, 24)}
_SECTION = b"\x0a\x0d\x0d\x0a"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE_BLOCK = 1
_TIME_RESOLUTION, _TIME_OFFSET = 9, 14


class CaptureReader:
    """Iterating yields a source of frames, which must be drained before the next step."""

    def __init__(self, stream: Stream, packet_filter: Filter | None = None) -> None:
        self._stream, self._filter = stream, packet_filter
        self._records = Records()
        self._buffer = bytearray(MAX_RECORD + READ_SIZE + 64)
        self._view = memoryview(self._buffer)
        self._start = self._end = 0
        self._discarded = 0
        self._order = "<"
        self._interfaces = 0
        self._longest = MAX_RECORD

    def __iter__(self) -> Iterator[FrameSource]:
        self._read_file_header()
        records, whole = self._records, True
        while whole:
            records.point_at(self._buffer, self._start, self._end)
            yield records
            self._start = records.position
            if records.stop == Stop.INCOMPLETE:
                if not self._read_more():
                    whole = self._start == self._end
                    break
            elif records.stop == Stop.OTHER_BLOCK:
                whole = self._read_block()
            elif records.stop == Stop.BAD_INTERFACE:
                raise self._damage("a packet of an interface that was never described")
            else:
                limit = binary_size(self._longest)
                raise self._damage(f"a record length that is wrong or beyond the limit of {limit}")
        if (self._stream.cut_short or not whole) and not self._stream.interrupted:
            log.warning(
                "%s: the capture is truncated; the packets before the cut are counted",
                self._stream.name,
            )

    def _read_file_header(self) -> None:
        name = self._stream.name
        whole = self._need(24)
        if self._view[: min(4, self._end)] == _SECTION and whole:
            self._records.start_section(False, 0, MAX_RECORD)
            return
        for order in "<>":
            magic, _, _, snapshot, link = struct.unpack_from(order + "IIQII", self._buffer)
            if magic in _PCAP_KINDS and whole:
                ticks, header_size = _PCAP_KINDS[magic]
                self._longest = min(max(snapshot, USUAL_RECORD), MAX_RECORD)
                self._records.start_section(order == ">", header_size, self._longest)
                self._add_interface(link & 0xFFFF, snapshot, ticks, 0)  # the rest describes FCS
                self._start = 24
                return
        if not self._end and self._stream.interrupted:
            return
        cause = "does not start like one" if whole else "is too short" if self._end else "is empty"
        raise Failure(
            f"{name}: not a pcap or pcapng capture: it {cause}. "
            "Write one with 'tcpdump -w', or convert other formats with editcap."
        )

    def _read_block(self) -> bool:
        """Read a pcapng block that holds no packet. False if the file ends within it."""
        head = bytes(self._view[self._start : self._start + 12])
        if head[:4] == _SECTION:
            if head[8:] not in _BYTE_ORDERS:
                raise self._damage("a section header without a byte order")
            self._order, self._interfaces = _BYTE_ORDERS[head[8:]], 0
            self._records.start_section(self._order == ">", 0, MAX_RECORD)
        kind, length = struct.unpack_from(self._order + "II", head)
        least = 28 if head[:4] == _SECTION else 20 if kind == _INTERFACE_BLOCK else 12
        most = MAX_RECORD if least > 12 else 16 * MAX_RECORD
        if not least <= length <= most or length % 4:
            limit = binary_size(most)
            raise self._damage(f"a block length that is wrong or beyond the limit of {limit}")
        if kind == _INTERFACE_BLOCK:
            if not self._need(length):
                return False
            self._describe_interface(self._view[self._start + 8 : self._start + length - 4])
        while length > self._end - self._start:
            length -= self._end - self._start
            self._start = self._end
            if not self._read_more():
                return False
        self._start += length
        return True

    def _describe_interface(self, body: memoryview) -> None:
        link_type, _, snapshot = struct.unpack_from(self._order + "HHI", body)
        ticks, offset, position = 10**6, 0, 8
        while position + 4 <= len(body):
            code, length = struct.unpack_from(self._order + "HH", body, position)
            value = body[position + 4 : position + 4 + length]
            if code == _TIME_RESOLUTION and len(value) == 1:
                ticks = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == _TIME_OFFSET and len(value) == 8:
                (offset,) = struct.unpack(self._order + "q", value)
            position += 4 + length + -length % 4
        if ticks >= 2**64:
            raise self._damage("an absurd time resolution")
        self._add_interface(link_type, snapshot, ticks, offset)

    def _add_interface(self, link_type: int, snapshot: int, ticks: int, offset: int) -> None:
        self._interfaces += 1
        if self._interfaces > MAX_INTERFACES:
            raise self._damage(f"more than {MAX_INTERFACES} interfaces in one section")
        code = self._filter.for_file(link_type, self._stream.name) if self._filter else (0, 0)
        self._records.add_interface(link_type, snapshot, ticks, offset, *code)

    def _need(self, size: int) -> bool:
        while self._end - self._start < size:
            if not self._read_more():
                return False
        return True

    def _read_more(self) -> bool:
        if self._start:
            kept = self._end - self._start
            self._view[:kept] = self._view[self._start : self._end]
            self._discarded += self._start
            self._start, self._end = 0, kept
        count = self._stream.read_into(self._view[self._end : self._end + READ_SIZE])
        self._end += count
        return count > 0

    def _damage(self, what: str) -> Failure:
        return Failure(
            f"{self._stream.name}: damaged capture: {what}, at byte "
            f"{self._discarded + self._start}. 'editcap' or 'pcapfix' can save what is intact."
        )
