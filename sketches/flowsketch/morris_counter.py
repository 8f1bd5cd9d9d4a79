"""A counter that stores only an exponent, and so seldom changes.

Morris, "Counting large numbers of events in small registers". At exponent x each unit of weight
raises it with probability base^-x, and (base^x - 1) / (base - 1) is an unbiased estimate. Counting
to n takes about log(n) / (base - 1) changes. The wait for the next is drawn ahead of time.
"""

import math
from typing import Self

from flowsketch.frequencies import Bounds, Counts
from flowsketch.interpreted import InterpretedSketch
from flowsketch.keys import Cells, Key
from flowsketch.sketch import DEFAULT_KEY_SIZE, Hashes
from flowsketch.tables import Layout, Table, register
from flowsketch.weights import MAX_WEIGHT

DEVIATIONS = 3.0
DEFAULT_ERROR = 0.1


class MorrisCounter(InterpretedSketch):
    """Estimates the total weight, whatever the keys. `error` is the bounds' relative half-width."""

    name = "morris_counter"
    _dimensions = ()
    _options = ("base",)

    def __init__(
        self,
        memory: int | str | None = None,
        *,
        error: float | None = None,
        seed: int | None = None,
        key_size: int = DEFAULT_KEY_SIZE,
    ) -> None:
        self.base = 1 + 2 * (max(error or DEFAULT_ERROR, 0.01) / DEVIATIONS) ** 2
        super().__init__(memory, error=error, seed=seed, key_size=key_size)

    def add(self, weight: int = 1) -> None:
        self.update(b"", weight)

    def update(self, key: Key = b"", weight: int = 1) -> None:
        super().update(key, weight)

    def estimate(self) -> int:
        return min(round(self._value(self._exponent)), MAX_WEIGHT)

    def bounds(self) -> Bounds:
        # The variance is (base - 1) n (n - 1) / 2. Where n is small, steps are lost one by one.
        estimate, spread = self.estimate(), math.exp(DEVIATIONS * math.sqrt((self.base - 1) / 2))
        lower = max(math.floor(estimate / spread), self._exponent)
        return Bounds(lower, min(math.ceil(estimate * spread) + (estimate > 1), MAX_WEIGHT))

    @property
    def _exponent(self) -> int:
        return int(self.tables["exponent"][0])

    def _value(self, exponent: int) -> float:
        return (self.base**exponent - 1) / (self.base - 1)

    def _wait(self, exponent: int) -> int:
        """A geometric number of units that go by before the one that raises this exponent."""
        if exponent == 0:
            return 0
        return min(int(math.log(self._random()) / math.log1p(-(self.base**-exponent))), MAX_WEIGHT)

    def _add(self, hashes: Hashes, cells: Cells, weights: Counts) -> int:
        exponent, wait, changes = self._exponent, int(self.tables["wait"][0]), 0
        for weight in weights.tolist():
            changes += weight > wait
            wait -= weight
            while wait < 0:
                exponent += 1
                wait += 1 + self._wait(exponent)
        self.tables["exponent"][0], self.tables["wait"][0] = exponent, min(wait, MAX_WEIGHT)
        return changes

    def _merge(self, other: Self) -> None:
        """Rounds the sum of both values to an exponent at random, without bias."""
        value = self._value(self._exponent) + self._value(other._exponent)
        exponent = math.floor(math.log1p(value * (self.base - 1)) / math.log(self.base))
        exponent += self._random() * self.base**exponent < value - self._value(exponent)
        self.tables["exponent"][0], self.tables["wait"][0] = exponent, self._wait(exponent)

    def _plan(self, memory: int) -> None:
        """Its size is fixed."""

    def _memory_for(self, error: float) -> float:
        return 0

    def _layout(self) -> Layout:
        return {"exponent": Table("i8", (1,)), "wait": register("i8"), "generator": register("u8")}

    def _is_consistent(self) -> bool:
        in_range = 1.00001 < self.base < 2 and 0 <= self._exponent * math.log(self.base) < 50
        return in_range and self.tables["wait"][0] >= 0
