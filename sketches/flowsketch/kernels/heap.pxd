from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from flowsketch.kernels.kernel cimport Batch


cdef class Heap:
    cdef uint32_t* names
    cdef uint32_t* checks
    cdef int64_t* values
    cdef int64_t* bases
    cdef uint8_t* keys
    cdef uint32_t* order
    cdef uint32_t* places
    cdef uint32_t* index
    cdef int64_t* size
    cdef int64_t* floor
    cdef uint32_t capacity
    cdef Py_ssize_t cell_size

    cdef Py_ssize_t find(self, uint64_t hashed) noexcept nogil
    cdef int64_t least(self) noexcept nogil
    cdef void lift(self, size_t entry, int64_t value) noexcept nogil
    cdef void put(self, Batch* batch, Py_ssize_t i, int64_t value, int64_t base) noexcept nogil
    cdef bint offer(self, Batch* batch, Py_ssize_t i, int64_t value) noexcept nogil
    cdef int64_t count(self, Batch* batch, Py_ssize_t i, int64_t weight) noexcept nogil
    cdef void clear(self) noexcept nogil
    cdef void unlist(self, uint32_t entry) noexcept nogil
