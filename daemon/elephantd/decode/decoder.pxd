from libc.stdint cimport int64_t

from elephantd.capture.frames cimport MAX_FRAMES, Frame
from elephantd.decode.packet cimport FOUND, Outcome, Packet


cdef class Decoder:
    cdef Packet records[MAX_FRAMES]
    cdef int64_t bytes[MAX_FRAMES]
    cdef int64_t packets[MAX_FRAMES]
    cdef int64_t skipped[<int>FOUND]
    cdef public bint decapsulate
    cdef object find_foreign_ip

    cdef Py_ssize_t decode(self, const Frame* frames, Py_ssize_t count) noexcept nogil
    cdef Outcome read_any(self, const Frame* frame, Py_ssize_t record) noexcept nogil
    cdef Py_ssize_t ask_python(self, const Frame* frame) noexcept with gil
