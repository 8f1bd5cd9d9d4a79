"""A seed, and what is derived from it: the hash, the random generator and a fingerprint."""

import functools
import hashlib
import operator
import os

from flowsketch.kernels.hashing import SECRET_SIZE, Hasher

SEED_BITS = 256


def random_seed() -> int:
    """A secret seed from the system's secure generator."""
    return int.from_bytes(os.urandom(16))


def check_seed(seed: int | None) -> int:
    if seed is None:
        return random_seed()
    seed = operator.index(seed)
    if not 0 <= seed < 2**SEED_BITS:
        raise ValueError(f"a seed is a whole number from 0 to 2^{SEED_BITS} - 1")
    return seed


def derive(seed: int, purpose: str, size: int) -> bytes:
    """Bytes that reveal neither the seed nor what it gives for another purpose."""
    return hashlib.shake_128(seed.to_bytes(SEED_BITS // 8) + purpose.encode()).digest(size)


def fingerprint(seed: int) -> str:
    """Tells whether two sketches share a seed, without giving it away."""
    return derive(seed, "fingerprint", 8).hex()


@functools.lru_cache(maxsize=16)
def hasher(seed: int) -> Hasher:
    return Hasher(derive(seed, "hash", SECRET_SIZE))
