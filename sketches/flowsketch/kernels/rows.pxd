"""Five rows of signed counters. flowsketch.rows reads them with the same arithmetic."""

from libc.stdint cimport int64_t, uint32_t, uint64_t

from flowsketch.kernels.bits cimport scale

cdef enum:
    DEPTH = 5


cdef inline uint32_t row_slot(uint64_t hashed, int row, uint32_t width) noexcept nogil:
    """Twice the key's column in a row, plus one where its sign is negative."""
    cdef uint64_t multiplier = (
        0x9FB21C651E98DF25ULL if row == 0 else
        0xD6E8FEB86659FD93ULL if row == 1 else
        0xC2B2AE3D27D4EB4FULL if row == 2 else
        0xA0761D6478BD642FULL if row == 3 else
        0xE7037ED1A0B428DBULL
    )
    return scale(hashed * multiplier, 2 * width)


cdef inline int64_t add_to_row(
    int64_t* rows, int row, uint32_t width, uint64_t hashed, int64_t weight
) noexcept nogil:
    """Add to a key's counter in one row. Returns that row's new estimate of the key."""
    cdef uint32_t slot = row_slot(hashed, row, width)
    cdef int64_t flip = -<int64_t>(slot & 1)
    cdef int64_t* counter = rows + <size_t>row * width + (slot >> 1)
    cdef int64_t estimate = ((counter[0] ^ flip) - flip) + weight
    counter[0] = (estimate ^ flip) - flip
    return estimate


cdef inline int64_t median(const int64_t* five) noexcept nogil:
    """Without a branch: drop the least and greatest of four, then take the middle of three."""
    cdef int64_t low = max(min(five[0], five[1]), min(five[2], five[3]))
    cdef int64_t high = min(max(five[0], five[1]), max(five[2], five[3]))
    return max(min(low, high), min(max(low, high), five[4]))


cdef inline void read_rows(
    const int64_t* rows, uint32_t width, uint64_t hashed, int64_t* estimates
) noexcept nogil:
    cdef int64_t flip
    cdef uint32_t slot
    cdef int row
    for row in range(DEPTH):
        slot = row_slot(hashed, row, width)
        flip = -<int64_t>(slot & 1)
        estimates[row] = (rows[<size_t>row * width + (slot >> 1)] ^ flip) - flip
