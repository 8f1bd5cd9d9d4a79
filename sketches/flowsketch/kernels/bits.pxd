"""Word arithmetic that gives the same result on every CPU."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

cdef extern from "<endian.h>" nogil:
    uint64_t le64toh(uint64_t)
    uint64_t htole64(uint64_t)

cdef extern from * nogil:
    int leading_zeros "__builtin_clzll" (unsigned long long)
    int trailing_zeros "__builtin_ctzll" (unsigned long long)
    void prefetch "__builtin_prefetch" (const void*)
    bint rarely "unlikely" (bint)


cdef inline uint64_t load_word(const uint8_t* source) noexcept nogil:
    cdef uint64_t word
    memcpy(&word, source, 8)
    return le64toh(word)


cdef inline void store_word(uint8_t* target, uint64_t word) noexcept nogil:
    word = htole64(word)
    memcpy(target, &word, 8)


cdef inline uint64_t mix(uint64_t word) noexcept nogil:
    """A bijection in which every input bit moves every output bit (SplitMix64's constants)."""
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9ULL
    word = (word ^ (word >> 27)) * 0x94D049BB133111EBULL
    return word ^ (word >> 31)


cdef inline uint32_t scale(uint64_t word, uint32_t size) noexcept nogil:
    """Map a word's high half onto range(size), without a division."""
    return <uint32_t>(((word >> 32) * size) >> 32)


cdef inline uint64_t draw(uint64_t* generator) noexcept nogil:
    generator[0] += 0x9E3779B97F4A7C15ULL
    return mix(generator[0])


cdef inline double fraction(uint64_t word) noexcept nogil:
    """Map a word onto the open interval (0, 1)."""
    return (<double><long long>(word >> 12) + 0.5) * (1.0 / 4503599627370496.0)


cdef inline uint64_t thinned(uint64_t weight, uint64_t gap, uint64_t luck) noexcept nogil:
    """How many of `weight` units a sample of one in `gap` takes, rounded at random without bias."""
    return weight if gap <= 1 else (weight + luck % gap) // gap
