"""The packet path: frames, decoded once, then keyed, hashed and counted for every view.

It runs without the GIL and without a lock, and returns to Python only for what is not per packet.
"""

from cpython.ref cimport PyObject
from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from elephantd.capture.frames cimport MAX_FRAMES, Frame, FrameSource
from elephantd.decode.decoder cimport Decoder
from elephantd.decode.locality cimport Locality
from elephantd.decode.packet cimport Packet
from flowsketch.kernels.bits cimport store_word
from flowsketch.kernels.hashing cimport BYTES_MARK, Hasher
from flowsketch.kernels.kernel cimport NEAR_BYTES, Batch, Kernel

cdef enum:
    MAX_TAPS = 64
    MAX_KERNELS = 16
    MAX_PIECES = 32
    MAX_STRIDE = 136


cpdef enum Pause:
    DRAINED  # the source has no more frames for now
    BOUNDARY  # its next frame is outside the times given
    CRAMPED  # a sketch has to grow


cdef struct Piece:  # sixteen bytes of a record, masked, that go into a key
    Py_ssize_t source
    Py_ssize_t target
    uint64_t masks[2][2]  # for IPv4 and IPv6


cdef class Tap:
    """One view's end of the pump: how its key is cut from a record, and where it is counted."""

    cdef Piece pieces[MAX_PIECES]
    cdef Py_ssize_t piece_count, key_size, stride
    cdef bint by_bytes
    cdef Hasher hasher
    cdef list owned
    cdef PyObject* kernels[MAX_KERNELS]
    cdef Py_ssize_t kernel_count
    cdef int64_t table_bytes
    cdef bint is_far
    cdef int64_t updates, state_changes

    def __init__(self, pieces, Py_ssize_t key_size, bint by_bytes, Hasher hasher not None):
        cdef Piece* piece
        cdef bytes ipv4_mask, ipv6_mask
        if len(pieces) > MAX_PIECES or not 0 < key_size < MAX_STRIDE:
            raise ValueError("the key is too long")
        for source, target, ipv4_mask, ipv6_mask in pieces:
            if not (0 <= source <= sizeof(Packet) - 16 and 0 <= target < key_size):
                raise ValueError("a piece lies outside the record or the key")
            piece = self.pieces + self.piece_count
            piece.source, piece.target = source, target
            ipv4_mask, ipv6_mask = ipv4_mask.ljust(16, b"\0"), ipv6_mask.ljust(16, b"\0")
            memcpy(piece.masks[0], <const char*>ipv4_mask, 16)
            memcpy(piece.masks[1], <const char*>ipv6_mask, 16)
            self.piece_count += 1
        self.key_size, self.stride = key_size, key_size // 8 * 8 + 8
        self.by_bytes, self.hasher = by_bytes, hasher

    def connect(self, list kernels not None):
        cdef Kernel kernel
        if len(kernels) > MAX_KERNELS:
            raise ValueError("too many sketches in one view")
        self.owned, self.kernel_count, self.table_bytes = list(kernels), 0, 0
        for kernel in self.owned:
            if kernel.cell_size != self.key_size + 1:
                raise ValueError("a sketch was made for keys of another size")
            self.kernels[self.kernel_count] = <PyObject*>kernel
            self.kernel_count += 1
            self.table_bytes += kernel.block_size

    def take_counts(self):
        """Since the last call: updates, and how many of them changed any of the sketches."""
        counts, self.updates, self.state_changes = (self.updates, self.state_changes), 0, 0
        return counts

    cdef bint has_room(self, Py_ssize_t updates) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.kernel_count):
            if not (<Kernel>self.kernels[i]).has_room(updates):
                return False
        return True

    cdef void warm(self, Py_ssize_t updates) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.kernel_count):
            (<Kernel>self.kernels[i]).warm(updates)

    cdef void cut_keys(
        self, const Packet* records, Py_ssize_t count, uint8_t* cells
    ) noexcept nogil:
        """Each piece may spill zeros over what follows it, so they are written in order."""
        cdef Py_ssize_t i, j, stride = self.stride, piece_count = self.piece_count
        cdef Py_ssize_t key_size = self.key_size
        cdef const Piece* piece
        cdef uint64_t words[2]
        cdef int family
        for i in range(count):
            family = records[i].src_addr.version == 6
            for j in range(piece_count):
                piece = self.pieces + j
                memcpy(words, <const uint8_t*>(records + i) + piece.source, 16)
                words[0] &= piece.masks[family][0]
                words[1] &= piece.masks[family][1]
                memcpy(cells + i * stride + piece.target, words, 16)
            store_word(cells + i * stride + key_size, BYTES_MARK)

    cdef void count(
        self, const Packet* records, Py_ssize_t count, const int64_t* weights, int64_t total
    ) noexcept nogil:
        cdef uint8_t cells[MAX_FRAMES * MAX_STRIDE + 16]
        cdef uint64_t hashes[MAX_FRAMES]
        cdef uint8_t changed[MAX_FRAMES]
        cdef Py_ssize_t i
        cdef uint8_t changes = 0
        cdef Batch batch
        batch.size, batch.weights, batch.total = count, weights, total
        batch.cells, batch.stride, batch.integers = &cells[0], self.stride, NULL
        batch.hashes, batch.changed, batch.is_far = &hashes[0], &changed[0], self.is_far
        self.cut_keys(records, count, cells)
        self.hasher.hash_cells(cells, self.stride // 8, count, hashes)
        memset(changed, 0, MAX_FRAMES)
        for i in range(self.kernel_count):
            (<Kernel>self.kernels[i]).update(&batch)
        for i in range(MAX_FRAMES):
            changes += changed[i]
        self.updates += count
        self.state_changes += changes


cdef class Pump:
    cdef Decoder decoder
    cdef public Locality locality  # None where no key needs it
    cdef list owned
    cdef PyObject* taps[MAX_TAPS]
    cdef Py_ssize_t tap_count
    cdef readonly int64_t packets, bytes, earliest, latest
    """Of the last run."""

    def __init__(self, Decoder decoder not None):
        self.decoder, self.owned = decoder, []

    def connect(self, list taps not None):
        cdef Tap tap
        if len(taps) > MAX_TAPS:
            raise ValueError("too many views")
        self.owned, self.tap_count = list(taps), 0
        for tap in self.owned:
            self.taps[self.tap_count] = <PyObject*>tap
            self.tap_count += 1

    def run(self, FrameSource source not None, int64_t start, int64_t end):
        """Count frames for as long as they come and their times are in range(start, end)."""
        cdef Pause pause
        cdef Tap tap
        cdef int64_t table_bytes = 0
        for tap in self.owned:
            table_bytes += tap.table_bytes
        for tap in self.owned:
            tap.is_far = table_bytes > NEAR_BYTES
        self.packets, self.bytes, self.earliest, self.latest = 0, 0, INT64_MAX, INT64_MIN
        with nogil:
            pause = self.drain(source, start, end)
        return pause

    cdef Pause drain(self, FrameSource source, int64_t start, int64_t end) noexcept nogil:
        cdef const Frame* frames
        cdef Py_ssize_t i, count, waiting
        cdef int64_t earliest, latest
        while True:
            if source.taken == source.size:
                source.size, source.taken = source.fill(), 0
                if source.size == 0:
                    return DRAINED
            if source.woken_for:
                for i in range(self.tap_count):
                    (<Tap>self.taps[i]).warm(source.woken_for)
                source.woken_for = 0
            frames, waiting = source.frames + source.taken, source.size - source.taken
            for i in range(self.tap_count):
                if not (<Tap>self.taps[i]).has_room(waiting):
                    return CRAMPED
            count, earliest, latest = 0, self.earliest, self.latest
            while count < waiting and start <= frames[count].time < end:
                earliest = min(earliest, frames[count].time)
                latest = max(latest, frames[count].time)
                count += 1
            self.earliest, self.latest = earliest, latest
            self.count(self.decoder.decode(frames, count))
            source.taken += count
            if count < waiting:
                return BOUNDARY

    cdef void count(self, Py_ssize_t records) noexcept nogil:
        cdef int64_t packets = 0, size = 0
        cdef Py_ssize_t i
        if records == 0:
            return
        for i in range(records):
            packets += self.decoder.packets[i]
            size += self.decoder.bytes[i]
        self.packets += packets
        self.bytes += size
        if self.locality is not None:
            self.locality.annotate(self.decoder.records, records)
        for i in range(self.tap_count):
            if (<Tap>self.taps[i]).by_bytes:
                (<Tap>self.taps[i]).count(self.decoder.records, records, self.decoder.bytes, size)
            else:
                (<Tap>self.taps[i]).count(
                    self.decoder.records, records, self.decoder.packets, packets
                )
