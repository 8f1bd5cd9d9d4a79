"""Walks the blocks of a TPACKET_V3 ring, and sleeps when there is none, without the GIL."""

from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t
from libc.string cimport memcpy
from posix.time cimport CLOCK_MONOTONIC, CLOCK_REALTIME, clock_gettime, timespec

from elephantd.capture.frames cimport LINK_NONE, MAX_FRAMES, Frame, FrameSource
from flowsketch.kernels.bits cimport prefetch

cdef enum:
    LOOK_AHEAD = 4096

cdef extern from "<poll.h>" nogil:
    struct pollfd:
        int fd
        short events
        short revents
    enum:
        POLLIN
    int poll(pollfd*, unsigned long, int)

cdef extern from "<arpa/inet.h>" nogil:
    uint16_t ntohs(uint16_t)

cdef extern from "<linux/if_packet.h>" nogil:
    struct tpacket_hdr_v1:
        uint32_t block_status
        uint32_t num_pkts
        uint32_t offset_to_first_pkt
    union tpacket_bd_header_u:
        tpacket_hdr_v1 bh1
    struct tpacket_block_desc:
        tpacket_bd_header_u hdr
    struct tpacket_hdr_variant1:
        uint32_t tp_vlan_tci
    struct tpacket3_hdr:
        uint32_t tp_next_offset, tp_sec, tp_nsec, tp_snaplen, tp_len, tp_status
        uint16_t tp_mac, tp_net
        tpacket_hdr_variant1 hv1
    struct sockaddr_ll:
        uint16_t sll_protocol
    enum:
        TP_STATUS_VLAN_VALID
        TPACKET3_HDRLEN
    size_t TPACKET_ALIGN(size_t)

cdef extern from "<linux/virtio_net.h>" nogil:
    struct virtio_net_hdr:
        uint8_t flags, gso_type
        uint16_t gso_size, csum_start
    enum:
        VIRTIO_NET_HDR_F_NEEDS_CSUM
        VIRTIO_NET_HDR_GSO_TCPV4
        VIRTIO_NET_HDR_GSO_TCPV6
        VIRTIO_NET_HDR_GSO_ECN

cdef extern from * nogil:
    """
    #define acquire_block(status) (__atomic_load_n(status, __ATOMIC_ACQUIRE) & TP_STATUS_USER)
    #define release_block(status) __atomic_store_n(status, TP_STATUS_KERNEL, __ATOMIC_RELEASE)
    #define read_flag(flag) __atomic_load_n(flag, __ATOMIC_RELAXED)
    #define write_flag(flag, value) __atomic_store_n(flag, value, __ATOMIC_RELAXED)
    """
    bint acquire_block(uint32_t*)
    void release_block(uint32_t*)
    int read_flag(int*)
    void write_flag(int*, int)


cdef inline int64_t microseconds(int clock) noexcept nogil:
    cdef timespec now
    clock_gettime(clock, &now)
    return <int64_t>now.tv_sec * 1000000 + now.tv_nsec // 1000


cdef class Ring(FrameSource):
    cdef Py_buffer memory
    cdef size_t block_size, block_count, block_number
    cdef tpacket_block_desc* block  # the one that we own, if any
    cdef size_t offset
    cdef uint32_t remaining
    cdef pollfd waits[2]
    cdef uint16_t link_type
    cdef bint has_offload_header
    cdef int interrupted
    cdef int64_t deadline
    cdef readonly int64_t drained_at
    """The wall clock when the ring was found empty, if that is how the last turn ended; else -1."""

    def __init__(
        self, memory, size_t block_size, int socket, int doorbell, link_type, has_offload_header
    ):
        PyObject_GetBuffer(memory, &self.memory, PyBUF_WRITABLE)
        self.block_size, self.block_count = block_size, self.memory.len // block_size
        self.link_type = LINK_NONE if link_type is None else link_type
        self.has_offload_header = has_offload_header
        self.waits[0].fd, self.waits[1].fd = socket, doorbell
        self.waits[0].events = self.waits[1].events = POLLIN

    def __dealloc__(self):
        PyBuffer_Release(&self.memory)

    def begin_turn(self, int64_t duration):
        """Yield frames for this many microseconds, or until `interrupt` or the doorbell."""
        self.deadline = microseconds(CLOCK_MONOTONIC) + duration

    def interrupt(self):
        write_flag(&self.interrupted, True)

    cdef Py_ssize_t fill(self) noexcept nogil:
        cdef Py_ssize_t line, count = 0
        cdef tpacket3_hdr* header
        while count == 0:
            if self.remaining == 0 and not self.next_block():
                break
            while self.remaining and count < MAX_FRAMES:
                if self.offset + TPACKET3_HDRLEN > self.block_size:
                    self.remaining = 0
                    break
                header = <tpacket3_hdr*>(<uint8_t*>self.block + self.offset)
                for line in range(4):  # each header tells where the next is: a CPU cannot run ahead
                    prefetch(<uint8_t*>header + LOOK_AHEAD + 64 * line)
                self.describe(header, self.frames + count)
                self.offset += header.tp_next_offset
                self.remaining -= 1
                count += 1
        return count

    cdef bint next_block(self) noexcept nogil:
        cdef tpacket_block_desc* block
        cdef int64_t left, now
        cdef bint stopping = False, slept = False
        if self.block != NULL:
            release_block(&self.block.hdr.bh1.block_status)
            self.block, self.block_number = NULL, (self.block_number + 1) % self.block_count
        block = <tpacket_block_desc*>(
            <uint8_t*>self.memory.buf + self.block_number * self.block_size
        )
        while True:
            now, left = microseconds(CLOCK_REALTIME), self.deadline - microseconds(CLOCK_MONOTONIC)
            stopping = stopping or left <= 0 or read_flag(&self.interrupted)
            self.drained_at = -1 if acquire_block(&block.hdr.bh1.block_status) else now
            if stopping:
                write_flag(&self.interrupted, False)
                return False
            if self.drained_at < 0:
                self.block = block
                self.offset = block.hdr.bh1.offset_to_first_pkt
                self.remaining = block.hdr.bh1.num_pkts
                self.woken_for = self.remaining * slept
                return True
            slept = True
            if poll(self.waits, 2, left // 1000 + 1) > 0:
                stopping = self.waits[1].revents or self.waits[0].revents & ~POLLIN

    cdef inline void describe(self, tpacket3_hdr* header, Frame* frame) noexcept nogil:
        cdef uint8_t* start = <uint8_t*>header
        cdef sockaddr_ll* link = <sockaddr_ll*>(start + TPACKET_ALIGN(sizeof(tpacket3_hdr)))
        cdef virtio_net_hdr offload
        cdef uint32_t skipped = 0
        cdef uint8_t kind
        frame.time = <int64_t>header.tp_sec * 1000000 + header.tp_nsec // 1000
        frame.link_type = self.link_type
        frame.stripped_vlan = 0
        frame.segment_size = 0
        if (
            self.offset + header.tp_mac + header.tp_snaplen > self.block_size
            or header.tp_mac < TPACKET3_HDRLEN
        ):
            frame.data, frame.captured, frame.length = start, 0, 0  # counted as truncated
            return
        if self.link_type == LINK_NONE:
            skipped = min(<uint32_t>(header.tp_net - header.tp_mac), header.tp_snaplen)
            frame.ethertype = ntohs(link.sll_protocol)
        frame.data = start + header.tp_mac + skipped
        frame.captured, frame.length = header.tp_snaplen - skipped, header.tp_len - skipped
        if header.tp_status & TP_STATUS_VLAN_VALID:
            frame.stripped_vlan = header.hv1.tp_vlan_tci & 0xFFF
        if self.has_offload_header:
            memcpy(&offload, start + header.tp_mac - sizeof(offload), sizeof(offload))
            kind = offload.gso_type & ~VIRTIO_NET_HDR_GSO_ECN
            if kind:
                frame.segment_size = offload.gso_size
                frame.segments_are_tcp = (
                    kind == VIRTIO_NET_HDR_GSO_TCPV4 or kind == VIRTIO_NET_HDR_GSO_TCPV6
                )
                frame.transport_offset = (
                    offload.csum_start - skipped
                    if offload.flags & VIRTIO_NET_HDR_F_NEEDS_CSUM else 0
                )
