from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

cdef enum:
    MAX_WORDS = 32

# The byte that ends a key inside its cell. flowsketch.keys describes the encoding.
cdef enum:
    BYTES_MARK = 1
    UNSIGNED_MARK = 3
    NEGATIVE_MARK = 4


cdef class Hasher:
    cdef uint32_t secret[4 * MAX_WORDS]
    cdef uint64_t start[2]

    cdef void hash_cells(
        self, const uint8_t* cells, Py_ssize_t words, Py_ssize_t count, uint64_t* hashes
    ) noexcept nogil
    cdef void hash_integers(
        self, const int64_t* keys, bint is_signed, Py_ssize_t count, uint64_t* hashes
    ) noexcept nogil
