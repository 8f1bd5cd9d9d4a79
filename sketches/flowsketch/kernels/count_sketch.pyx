"""The update loops of flowsketch.count_sketch and flowsketch.linear_count_sketch."""

from libc.math cimport sqrt
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from flowsketch.kernels.bits cimport rarely, scale
from flowsketch.kernels.kernel cimport Batch, Kernel, all_changed, copy_key
from flowsketch.kernels.rows cimport DEPTH, add_to_row, median, read_rows

cdef enum:
    WAYS = 4

cdef double DEVIATIONS = 3.1  # as in flowsketch.rows


cdef struct CandidateSet:  # one cache line
    uint64_t hashes[WAYS]
    uint64_t counts[WAYS]


cdef inline int64_t add_to_rows(
    int64_t* rows, uint32_t width, uint64_t hashed, int64_t weight, double* squares
) noexcept nogil:
    """Keeps `squares`, the sum of all squared counters, current. Returns the new estimate."""
    cdef int64_t estimates[DEPTH]
    cdef double summed = 0
    cdef int row
    for row in range(DEPTH):
        estimates[row] = add_to_row(rows, row, width, hashed, weight)
        summed += estimates[row]
    squares[0] += weight * (2 * summed - DEPTH * <double>weight)
    return median(estimates)


cdef class CountSketchKernel(Kernel):
    cdef int64_t* rows
    cdef CandidateSet* sets
    cdef int64_t* priors
    cdef float* margins
    cdef uint8_t* keys
    cdef double* squares
    cdef uint32_t width, set_count

    def __init__(self, sketch):
        self.rows = <int64_t*>self.table("rows")
        self.sets = <CandidateSet*>self.table("candidates")
        self.priors = <int64_t*>self.table("priors")
        self.margins = <float*>self.table("margins")
        self.keys = <uint8_t*>self.table("keys")
        self.squares = <double*>self.table("squares")
        self.width, self.set_count = sketch.width, sketch.sets

    cdef Py_ssize_t add(self, Batch* batch) noexcept nogil:
        cdef int64_t* rows = self.rows
        cdef uint32_t width = self.width
        cdef double squares = self.squares[0]
        cdef CandidateSet* held
        cdef uint64_t hashed, floor
        cdef int64_t weight, estimate
        cdef Py_ssize_t i
        cdef int way, found
        for i in range(batch.size):
            hashed, weight = batch.hashes[i], batch.weights[i]
            held = self.sets + scale(hashed, self.set_count)
            found = 0
            for way in range(WAYS):
                found |= (way + 1) * (held.hashes[way] == hashed)
            if found:
                held.counts[(found - 1) % WAYS] += weight
                continue
            floor = min(held.counts[0], held.counts[1], held.counts[2], held.counts[3])
            if rarely(floor == 0):
                # The set has never been full, so this is the key's first update.
                self.admit(batch, i, held, weight, 0, 0.0)
                continue
            estimate = add_to_rows(rows, width, hashed, weight, &squares)
            if rarely(<uint64_t>max(estimate, 0) > floor):
                squares = self.admit(batch, i, held, 0, estimate, squares)
        self.squares[0] = squares
        return all_changed(batch)

    cdef inline double admit(
        self, Batch* batch, Py_ssize_t i, CandidateSet* held,
        int64_t exact, int64_t prior, double squares,
    ) noexcept nogil:
        """Hold a key in place of its set's smallest, whose exact part returns to the rows."""
        cdef int way, least = 0
        for way in range(1, WAYS):
            if held.counts[way] < held.counts[least]:
                least = way
        cdef size_t slot = (held - self.sets) * WAYS + least
        self.margins[slot] = self.margin(batch.hashes[i], prior, squares) if prior else 0
        if held.hashes[least]:
            add_to_rows(
                self.rows, self.width, held.hashes[least],
                held.counts[least] - self.priors[slot], &squares,
            )
        held.hashes[least], held.counts[least] = batch.hashes[i], prior + exact
        self.priors[slot] = prior
        copy_key(batch, i, self.keys + slot * self.cell_size, self.cell_size)
        return squares

    cdef double margin(self, uint64_t hashed, int64_t prior, double squares) noexcept nogil:
        cdef int64_t estimates[DEPTH]
        cdef double margin = DEVIATIONS * sqrt(max(squares, 0.0) / (DEPTH * <double>self.width))
        cdef int row
        read_rows(self.rows, self.width, hashed, estimates)
        for row in range(DEPTH):
            margin = max(margin, <double>prior - max(estimates[row], 0))
        return margin


cdef class LinearCountSketchKernel(Kernel):
    cdef int64_t* rows
    cdef int64_t* turnover
    cdef uint32_t width

    def __init__(self, sketch):
        self.rows = <int64_t*>self.table("rows")
        self.turnover = <int64_t*>self.table("turnover")
        self.width = sketch.width

    cdef Py_ssize_t add(self, Batch* batch) noexcept nogil:
        cdef Py_ssize_t i
        cdef int row
        for i in range(batch.size):
            self.turnover[0] += max(batch.weights[i], -batch.weights[i])
            for row in range(DEPTH):
                add_to_row(self.rows, row, self.width, batch.hashes[i], batch.weights[i])
        return all_changed(batch)
