"""What sketches share whose counters are a linear function of the counts."""

from typing import Self

from flowsketch.sketch import Sketch


class LinearSketch(Sketch):
    """Takes negative weights, and subtracts. Every table but the registers is linear.

    The layout has a register "turnover", the sum of all absolute weights.
    """

    deletions = True

    def subtract(self, other: Self) -> None:
        """Become the sketch of this stream's counts less the other's."""
        negated = other.copy() if isinstance(other, LinearSketch) else other
        self.check_mergeable(negated)
        for name, table in negated._layout().items():
            if table.stored:
                negated.tables[name] *= -1
        negated.tables["totals"] *= (1, -1, 1)
        self.merge(negated)

    def _merge(self, other: Self) -> None:
        for name in self._layout():
            self.tables[name] += other.tables[name]

    @property
    def _turnover(self) -> int:
        return int(self.tables["turnover"][0])
