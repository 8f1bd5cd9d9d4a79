"""The update loop of flowsketch.sample_and_hold, which explains the algorithm and its tables."""

from libc.math cimport floor, pow, sqrt
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from flowsketch.kernels.bits cimport leading_zeros, rarely, scale
from flowsketch.kernels.kernel cimport Batch, Kernel, copy_key

cdef extern from "flowsketch/kernels/tags.h" nogil:
    unsigned find_tag(const uint16_t* tags, uint16_t tag)

cdef enum:
    WAYS = 16

# A Morris step is 0.25% of the count, but within limits that both follow the sampling gap. The
# lower one shares out a budget of steps; the upper one makes large counts ever more precise.
cdef double MORRIS_BASE = 0.0025
cdef double STEPS_FOR_EACH_SAMPLE = 6.5
cdef double LARGEST_STEP = 0.25  # gaps
cdef double GHOST_GAP = 0.125  # gaps: how finely the traffic of evicted keys is sampled
cdef double MOST_SURVIVAL_ODDS = 1000

MORRIS_STEP, MORRIS_LIMIT = MORRIS_BASE, LARGEST_STEP


cdef struct Doubt:  # what a counter does not know
    float head  # the estimated weight before it was held
    float variance  # of its Morris steps
    float slack  # the most that it can have missed, but for one unlucky wait
    float gap  # when it was held


cdef struct Sample:
    uint32_t clock
    float mass


cdef struct Dials:
    double gap  # the weight between two samples
    double least_step
    double coarsest_step  # the largest that least_step has been
    double stepped  # the weight of all steps
    double squares  # of all weights
    double heaviest  # weight that went into the reservoir
    double carried  # slack of the sketches that were merged in
    double retune_at


cdef struct Census:
    int64_t held
    int64_t ghosts
    int64_t ghost_level


cdef inline uint32_t fingerprint(uint64_t hashed) noexcept nogil:
    return <uint32_t>hashed | 1


cdef inline double power(double base, uint32_t exponent) noexcept nogil:
    """By squaring, because the C library's pow differs between CPUs in its last bit."""
    cdef double result = 1
    while exponent and result < MOST_SURVIVAL_ODDS:
        result *= base if exponent & 1 else 1
        base, exponent = min(base * base, MOST_SURVIVAL_ODDS), exponent >> 1
    return min(result, MOST_SURVIVAL_ODDS)


cdef class SampleAndHoldKernel(Kernel):
    cdef uint16_t* tags
    cdef uint64_t* hashes
    cdef int64_t* counts
    cdef Doubt* doubts
    cdef int64_t* births
    cdef uint8_t* keys
    cdef uint32_t* reservoir
    cdef Sample* samples
    cdef uint32_t* ghosts
    cdef float* ghost_masses
    cdef float* losses
    cdef double* pairs
    cdef Census* census
    cdef Dials* dials
    cdef int64_t* clock
    cdef uint64_t* generator
    cdef uint32_t sets, slots, ghost_slots, loss_width
    cdef double p, rate
    cdef bint by_age

    def __init__(self, sketch):
        self.tags = <uint16_t*>self.table("tags")
        self.hashes = <uint64_t*>self.table("hashes")
        self.counts = <int64_t*>self.table("counts")
        self.doubts = <Doubt*>self.table("doubts")
        self.births = <int64_t*>self.table("births")
        self.keys = <uint8_t*>self.table("keys")
        self.reservoir = <uint32_t*>self.table("reservoir")
        self.samples = <Sample*>self.table("samples")
        self.ghosts = <uint32_t*>self.table("ghosts")
        self.ghost_masses = <float*>self.table("ghost_masses")
        self.losses = <float*>self.table("losses")
        self.pairs = <double*>self.table("pairs")
        self.census = <Census*>self.table("census")
        self.dials = <Dials*>self.table("dials")
        self.clock = <int64_t*>self.table("clock")
        self.generator = <uint64_t*>self.table("generator")
        self.sets, self.slots = sketch.sets, sketch.slots
        self.ghost_slots, self.loss_width = sketch.ghost_slots, sketch.loss_width
        self.p, self.rate, self.by_age = sketch.p, sketch.rate, sketch.eviction == "age"

    cdef Py_ssize_t add(self, Batch* batch) noexcept nogil:
        """One number, `luck`, decides all that is random about an update: whatever happens once
        in every `x` of weight happens if `luck * x < weight`. Most updates end at the first test.
        """
        cdef const uint32_t* reservoir = self.reservoir
        cdef const uint64_t* hashes = batch.hashes
        cdef const int64_t* weights = batch.weights
        cdef uint64_t hashed, generator = self.generator[0]
        cdef int64_t total = self.totals.weight
        cdef double weight, luck, squares = self.dials.squares
        cdef double rare = self.rare(), finest = min(max(self.dials.least_step, 1.0), rare)
        cdef Py_ssize_t i, changes = 0
        cdef uint32_t slots = self.slots
        cdef bint in_reservoir
        for i in range(batch.size):
            hashed, weight = hashes[i], weights[i]
            total += weights[i]
            squares += weight * weight
            generator = generator * 6364136223846793005ULL + 1442695040888963407ULL
            luck = <int64_t>(generator >> 11) * (1.0 / 9007199254740992.0)
            in_reservoir = reservoir[scale(hashed << 12, slots)] == fingerprint(hashed)
            if not rarely(in_reservoir):
                if luck * finest >= weight:
                    continue
                if luck * rare >= weight and not self.tagged_way(hashed):
                    continue
            if self.visit(batch, i, luck, in_reservoir):
                batch.changed[i] = 1
                changes += 1
                if self.totals.updates + i >= self.dials.retune_at:
                    self.retune(self.totals.updates + i + 1, total)
                rare = self.rare()
                finest = min(max(self.dials.least_step, 1.0), rare)
        self.generator[0], self.dials.squares = generator, squares
        return changes

    cdef inline double rare(self) noexcept nogil:
        """The least weight between two events for a key that is not held."""
        return GHOST_GAP * self.dials.gap if self.census.held >= <int64_t>self.sets * WAYS else 0

    cdef inline unsigned tagged_way(self, uint64_t hashed) noexcept nogil:
        return find_tag(self.tags + <size_t>scale(hashed, self.sets) * WAYS, <uint16_t>hashed)

    cdef inline void retune(self, int64_t updates, int64_t total) noexcept nogil:
        cdef Dials* dials = self.dials
        cdef double samples = self.rate * (
            sqrt(<double>updates) if self.p == 2 else pow(<double>updates, 1 - 1 / self.p)
        )
        dials.retune_at = updates + updates // 256
        dials.gap = max(dials.gap, total / samples)
        dials.least_step = floor(dials.stepped / (STEPS_FOR_EACH_SAMPLE * samples))
        dials.coarsest_step = max(dials.coarsest_step, dials.least_step)

    cdef bint visit(
        self, Batch* batch, Py_ssize_t i, double luck, bint in_reservoir
    ) noexcept nogil:
        cdef uint64_t hashed = batch.hashes[i]
        cdef double weight = batch.weights[i], gap = self.dials.gap
        cdef size_t way, first = <size_t>scale(hashed, self.sets) * WAYS
        cdef uint32_t slot = scale(hashed << 12, self.slots)
        cdef unsigned tagged = self.tagged_way(hashed)
        cdef bint changed = False
        if luck * GHOST_GAP * gap < weight:
            changed = self.meet_ghost(hashed, max(weight, GHOST_GAP * gap))
        way = first + (tagged - 1) % WAYS
        if self.hashes[way] == hashed:
            return self.step(way, batch.weights[i], luck) | changed
        if tagged or self.hashes[first + WAYS - 1] == 0:
            for way in range(first, first + WAYS):
                if self.hashes[way] == hashed:
                    return self.step(way, batch.weights[i], luck) | changed
                if self.hashes[way] == 0:  # the set has never been full: the key's first update
                    self.census.held += 1
                    self.hold(batch, i, way, Doubt(0, 0, 0, 0))
                    return True
        if in_reservoir:
            self.reservoir[slot] = 0
            # The sample stands for those that were overwritten before their keys came again.
            self.promote(batch, i, first, self.samples[slot].mass * power(
                self.slots / (self.slots - 1.0), <uint32_t>self.clock[0] - self.samples[slot].clock
            ))
        elif weight >= gap:  # sampled for certain, and too heavy to risk in the reservoir
            self.promote(batch, i, first, 0)
        elif luck * gap < weight:
            self.clock[0] += 1
            self.reservoir[slot] = fingerprint(hashed)
            self.samples[slot] = Sample(<uint32_t>self.clock[0], gap)
            self.dials.heaviest = max(self.dials.heaviest, weight)
        else:
            return changed
        return True

    cdef inline bint step(self, size_t way, int64_t weight, double luck) noexcept nogil:
        cdef int64_t count = self.counts[way]
        cdef double wanted = max(
            self.dials.least_step, min(MORRIS_BASE * count, LARGEST_STEP * self.dials.gap)
        )
        cdef int64_t step = max(weight, <int64_t>min(max(wanted, 0.0), 4e18))
        if luck * step >= weight or count == INT64_MAX:
            return False
        self.pairs[0] += 2.0 * step * (<double>count + self.doubts[way].head)
        self.doubts[way].variance += <double>step * (step - weight)
        self.counts[way] += min(step, INT64_MAX - count)
        self.dials.stepped += step
        return True

    cdef void promote(self, Batch* batch, Py_ssize_t i, size_t first, double head) noexcept nogil:
        cdef Dials* dials = self.dials
        cdef uint64_t hashed = batch.hashes[i]
        cdef double slack = (
            min(self.loss(hashed, 0)[0], self.loss(hashed, 1)[0])
            + 2 * dials.gap + dials.heaviest * self.clock[0] / self.slots + dials.carried
        )
        self.pairs[0] += 2 * head * batch.weights[i]
        self.hold(batch, i, self.evict(first, self.totals.updates + i), Doubt(
            head, 0, min(slack, 1e19), dials.gap
        ))

    cdef inline void hold(self, Batch* batch, Py_ssize_t i, size_t way, Doubt doubt) noexcept nogil:
        self.hashes[way], self.tags[way] = batch.hashes[i], <uint16_t>batch.hashes[i]
        self.counts[way], self.doubts[way] = batch.weights[i], doubt
        self.births[way] = self.totals.updates + i
        copy_key(batch, i, self.keys + way * self.cell_size, self.cell_size)

    cdef size_t evict(self, size_t first, int64_t now) noexcept nogil:
        """The smallest counter of an age class goes. Each class is twice as old as the one before,
        and the class that gives is the one whose smallest is least for its age.
        """
        cdef size_t way, victim = first
        cdef double merit, least = 1e300
        for way in range(first, first + WAYS):
            merit = self.counts[way]
            if self.by_age:
                merit *= <uint64_t>1 << leading_zeros((now - self.births[way]) | 1)
            if merit < least:
                victim, least = way, merit
        cdef Doubt* doubt = self.doubts + victim
        cdef double count = self.counts[victim]
        self.forget(
            self.hashes[victim], count + doubt.head, count + doubt.slack + sqrt(doubt.variance)
        )
        return victim

    cdef void forget(self, uint64_t hashed, double mass, double most) noexcept nogil:
        """Note what a key's counter knew: `most` for later bounds, and `mass` for F2."""
        cdef int row
        for row in range(2):
            self.loss(hashed, row)[0] = max(self.loss(hashed, row)[0], min(most, 1e19))
        self.bury(fingerprint(hashed), mass)

    cdef inline float* loss(self, uint64_t hashed, int row) noexcept nogil:
        return self.losses + <size_t>row * self.loss_width + scale(
            hashed << (16 + 16 * row), self.loss_width
        )

    # Ghosts: a sample, by hash, of the keys that were evicted, with the mass that they had.

    cdef inline bint is_followed(self, uint32_t name) noexcept nogil:
        return name <= <uint32_t>0xFFFFFFFF >> (self.census.ghost_level & 31)

    cdef inline uint32_t find_ghost(self, uint32_t name) noexcept nogil:
        cdef uint32_t _, slot = scale(name * 0x9E3779B97F4A7C15ULL, self.ghost_slots)
        for _ in range(self.ghost_slots):
            if self.ghosts[slot] == name or self.ghosts[slot] == 0:
                break
            slot = slot + 1 if slot + 1 < self.ghost_slots else 0
        return slot

    cdef inline bint meet_ghost(self, uint64_t hashed, double weight) noexcept nogil:
        if not self.is_followed(fingerprint(hashed)):
            return False
        cdef uint32_t slot = self.find_ghost(fingerprint(hashed))
        cdef double before = self.pairs[0]
        if self.ghosts[slot] == fingerprint(hashed):
            self.pairs[0] += (
                2 * weight * self.ghost_masses[slot] * (1ULL << (self.census.ghost_level & 31))
            )
        return self.pairs[0] != before

    cdef void bury(self, uint32_t name, double mass) noexcept nogil:
        if not self.is_followed(name):
            return
        cdef uint32_t slot = self.find_ghost(name)
        self.census.ghosts += self.ghosts[slot] != name
        self.ghosts[slot] = name
        self.ghost_masses[slot] += mass
        if rarely(4 * self.census.ghosts > 3 * <int64_t>self.ghost_slots):
            self.thin_ghosts()

    cdef void thin_ghosts(self) noexcept nogil:
        """Follow half as many keys, and close the gaps in the probe sequences."""
        cdef uint32_t start = 0, step, slot, name
        cdef float mass
        self.census.ghost_level = min(self.census.ghost_level + 1, 31)
        self.census.ghosts = 0
        while start + 1 < self.ghost_slots and self.ghosts[start]:
            start += 1
        for step in range(self.ghost_slots):
            slot = (start + step) % self.ghost_slots
            name, mass = self.ghosts[slot], self.ghost_masses[slot]
            self.ghosts[slot], self.ghost_masses[slot] = 0, 0
            if name and self.is_followed(name):
                slot = self.find_ghost(name)
                self.ghosts[slot], self.ghost_masses[slot] = name, mass
                self.census.ghosts += 1

    def absorb(self, int64_t ghost_level, ghosts, forgotten):
        """For a merge: another sketch's (name, mass), and the arguments of `forget`."""
        while self.census.ghost_level < min(ghost_level, 31):
            self.thin_ghosts()
        for name, mass in ghosts:
            self.bury(name, mass)
        for hashed, mass, most in forgotten:
            self.forget(hashed, mass, most)
