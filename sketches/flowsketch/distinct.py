"""The number of distinct keys, by adaptive sampling.

Nikolov, "Streaming and Parallel Algorithms" (CSC473 lecture notes), section 3.2. A key is sampled
when its hash starts with `level` zero bits. When the sample outgrows its capacity the level rises,
which drops half of it. The sample holds 32-bit fingerprints where the notes hold the keys.
"""

import math
from typing import Self, cast

import numpy as np

from flowsketch.frequencies import Bounds
from flowsketch.kernels.distinct import DistinctKernel
from flowsketch.sketch import Sketch
from flowsketch.tables import Layout, Table

LOAD = 0.75  # of the slots: beyond it, looking a sample up takes many probes
DEVIATIONS = 3.0
MAX_LEVEL = 38


class DistinctCounter(Sketch):
    """Counts keys whatever their weights. `error` is the bounds' half-width over the count."""

    name = "distinct"
    _default_memory = 16 * 1024
    _kernel_type = DistinctKernel
    _dimensions = ("slots",)

    slots: int

    @property
    def capacity(self) -> int:
        """Up to this many keys are counted one by one."""
        return int(self.slots * LOAD)

    def estimate(self) -> int:
        return min(self._size << self._level, self.updates)

    def bounds(self) -> Bounds:
        size, gap = self._size, 1 << self._level
        # The sample's size is binomial. Two keys may also share a fingerprint.
        spread = DEVIATIONS * math.sqrt((size + DEVIATIONS**2) * (1 - 1 / gap))
        shared = size**2 / 2**26
        shared = 0 if shared < 0.01 else shared + DEVIATIONS * math.sqrt(shared) + 1
        lower = max(math.floor((size - spread) * gap), size)
        upper = math.ceil((size + spread + shared) * gap)
        return Bounds(min(lower, self.estimate()), min(upper, self.updates))

    def _plan(self, memory: int) -> None:
        self.slots = max(memory // 4, 32)

    def _memory_for(self, error: float) -> float:
        return 4 * 2.2 * (DEVIATIONS / error) ** 2 / LOAD  # just after thinning, it is half full

    def _layout(self) -> Layout:
        return {
            "samples": Table("u4", (self.slots,)),
            "level": Table("i8", (1,)),
            "size": Table("i8", (1,)),
        }

    @property
    def _level(self) -> int:
        return int(self.tables["level"][0])

    @property
    def _size(self) -> int:
        return int(self.tables["size"][0])

    def _merge(self, other: Self) -> None:
        cast(DistinctKernel, self.kernel).absorb(other._level, other.tables["samples"].tobytes())

    def _is_consistent(self) -> bool:
        counted = int(np.count_nonzero(self.tables["samples"]))
        return 0 <= self._level <= MAX_LEVEL and counted == self._size <= self.capacity
