"""Level sets: a weighted sample of the counts, from which moments and entropy are summed.

Jayaram, Woodruff and Zhou, "Streaming Algorithms with Few State Changes", Algorithm 3. Level l runs
sample-and-hold on a 2^-l sample of the keys. Large counts are found on level 0; smaller ones stand
out deeper down, where each stands for 2^l of its kind.

Departures from the paper:

- A key is credited on the first level that knows its count well, not on one fixed by its size, so
  no key falls between two level sets and their edges need no random shift.
- A level runs Algorithm 1 once, not Algorithm 2 several times: its sampling already adapts.
- The result is calibrated against the exact total weight, which removes most of the sampling noise.
"""

import numpy as np

from flowsketch.sample_and_hold import Reals
from flowsketch.sketch import Hashes
from flowsketch.substreams import Substreams

CLEAR = 2
"""A count is known well if it is this many times what its counter can have missed."""


class LevelSets(Substreams):
    levels = 22  # enough for a billion keys
    _default_memory = 512 * 1024

    def moment(self, p: float) -> float:
        """The same state serves any p from 1 up to the sketch's own."""
        if not 1 <= p <= self.p:
            raise ValueError(f"this sketch estimates moments from 1 to {self.p:g}, not {p}")
        counts, variances, stands_for = self._sample()
        # Noise in a count inflates its power by about this factor.
        inflation = 1 + p * (p - 1) / 2 * variances / counts**2
        return float((stands_for * counts**p / inflation).sum())

    def entropy(self) -> float:
        """Shannon entropy in bits, summed directly over the level sets."""
        counts, _, stands_for = self._sample()
        shares = counts / max(float((stands_for * counts).sum()), 1)
        return max(float(-(stands_for * shares * np.log2(shares)).sum()), 0) + 0.0

    def _sample(self) -> tuple[Reals, Reals, Reals]:
        """Counts, their variances, and how many keys each stands for."""
        credited: Hashes = np.empty(0, np.uint64)
        columns = []
        for level, part in enumerate(self.parts[-self.levels :]):
            hashes = np.setdiff1d(part.tables["hashes"], np.append(credited, np.uint64(0)))
            _, counts, doubts = part.counters(hashes)
            head, variance, slack, _ = doubts.T
            known = counts >= np.maximum(CLEAR * slack * (level < self.levels - 1), 1)
            credited = np.append(credited, hashes[known])
            each = [counts + head, variance + head**2, np.full(len(hashes), 2.0**level)]
            columns.append(np.array(each)[:, known])
        counts, variances, stands_for = np.concatenate(columns, axis=1)

        # Each source of noise takes its share of the distance from the exact total.
        sampling, counting = stands_for * (stands_for - 1) * counts**2, stands_for**2 * variances
        if noise := (sampling + counting).sum():
            missing = (self.total - (stands_for * counts).sum()) / noise
            counts, stands_for = (
                np.maximum(counts + missing * counting / stands_for, 1),
                np.maximum(stands_for + missing * sampling / counts, 1),
            )
            variances = variances * (1 - counting / noise)
        return counts, variances, stands_for
