"""lp heavy hitters for any p from 1 up, with few state changes.

Jayaram, Woodruff and Zhou, "Streaming Algorithms with Few State Changes", Theorem 1.1: Algorithm 2
estimates the keys, and Algorithm 3 the norm that they are measured against.
"""

from flowsketch.frequencies import Elephant
from flowsketch.full_sample_and_hold import FullSampleAndHold
from flowsketch.level_sets import LevelSets


class LpHeavyHitters(FullSampleAndHold, LevelSets):
    name = "lp_heavy_hitters"
    _default_memory = 2 * 2**20

    def heavy_hitters(
        self, share: float, norm: float | None = None, n: int | None = None
    ) -> list[Elephant]:
        """The keys above `share` of the norm, which is the sketch's own lp unless given."""
        return super().heavy_hitters(share, self.p if norm is None else norm, n)

    def norm(self, p: float) -> float:
        return self.total if p == 1 else float(self.moment(p) ** (1 / p))
