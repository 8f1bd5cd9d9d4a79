"""The packet record, and a cursor that knows how much of a frame is left."""

from libc.stdint cimport uint8_t, uint16_t

cdef struct Address:
    uint8_t version  # 4, 6, or 0 for none
    uint8_t octets[16]


# Only bytes, in network order: a key is a few runs of them, the same on every CPU.
# decode.fields lists the same order.
cdef struct Packet:
    Address src_addr
    Address dst_addr
    uint8_t protocol
    uint8_t ports[4]
    uint8_t dscp
    uint8_t vlan[2]
    uint8_t dst_mac[6]
    uint8_t src_mac[6]
    uint8_t direction
    uint8_t local_mac[6]
    Address local_addr
    Address remote_addr
    uint8_t padding[17]  # keys are copied sixteen bytes at a time


cdef enum Outcome:
    NOT_IP
    MALFORMED
    TRUNCATED
    UNSUPPORTED_LINK
    FOUND


cdef struct Cursor:
    const uint8_t* at
    Py_ssize_t left  # captured bytes from here on; negative after a skip past the end


cdef inline void skip(Cursor* cursor, Py_ssize_t count) noexcept nogil:
    cursor.at += min(count, max(cursor.left, 0))
    cursor.left -= count


cdef inline uint16_t be16(const uint8_t* source) noexcept nogil:
    return source[0] << 8 | source[1]


cdef inline uint16_t le16(const uint8_t* source) noexcept nogil:
    return source[1] << 8 | source[0]
