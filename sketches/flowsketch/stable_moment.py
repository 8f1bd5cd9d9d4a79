"""Fp for p up to 1, by p-stable projections kept in Morris counters.

Jayaram, Woodruff and Zhou, "Streaming Algorithms with Few State Changes", section 3.1. A sum of
counts, each times its key's p-stable variable, is the lp norm times one such variable. A Morris
counter follows that sum with few changes, provided that it only grows.

Departures from the paper:

- The variables are one-sided, which stable ones can be for p < 1. No projection then needs a second
  counter for its negative part, and the harmonic mean estimates with a variance below 1/k.
- A key's k variables are one quantile from each k-th of the distribution, in an order of its own.
  They can so be listed largest first, and most updates stop at the first.
"""

import functools
import math
from typing import Self

import numpy as np

from flowsketch.kernels.stable_moment import QUANTILES, StableKernel
from flowsketch.sample_and_hold import Reals
from flowsketch.sketch import DEFAULT_KEY_SIZE, Sketch
from flowsketch.tables import Layout, Table, register

LEAST_P = 0.1  # below it, the variables overflow a double
MAX_PROJECTIONS = 2**16


class StableMoment(Sketch):
    """Estimates Fp for p from 0.1 to 1. `error` is about the relative standard error."""

    name = "stable_moment"
    _default_memory = 20 * 1024  # 512 projections
    _kernel_type = StableKernel
    _dimensions = ("projections",)
    _options = ("p",)

    projections: int

    def __init__(
        self,
        memory: int | str | None = None,
        *,
        error: float | None = None,
        seed: int | None = None,
        key_size: int = DEFAULT_KEY_SIZE,
        p: float = 0.5,
    ) -> None:
        if not LEAST_P <= p <= 1:
            raise ValueError(f"p is from {LEAST_P} to 1, not {p}; use LevelSetMoment above 1")
        self.p = float(p)
        super().__init__(memory, error=error, seed=seed, key_size=key_size)
        self.tables["quantiles"][:] = _quantiles(self.p)

    def estimate(self) -> float:
        counters = self.tables["counters"]
        if self.p == 1 or not counters.all():
            return float(self.total)  # a one-sided 1-stable variable is the constant 1
        return 1 / (math.gamma(1 + self.p) * float(np.mean(counters**-self.p)))

    def _plan(self, memory: int) -> None:
        fitting = max(memory // 8 - QUANTILES, 16)
        self.projections = min(1 << fitting.bit_length() - 1, MAX_PROJECTIONS)

    def _memory_for(self, error: float) -> float:
        return 8 * (QUANTILES + 8 + 2 / error**2)

    def _layout(self) -> Layout:
        return {
            "counters": Table("f8", (self.projections,)),
            "quantiles": register("f8", QUANTILES),
            "generator": register("u8"),
        }

    def _merge(self, other: Self) -> None:
        self.tables["counters"] += other.tables["counters"]

    def _is_consistent(self) -> bool:
        counters = self.tables["counters"]
        return (
            LEAST_P <= self.p <= 1
            and self.projections.bit_count() == 1
            and self.projections <= MAX_PROJECTIONS
            and bool(((counters == 0) | (counters > 1e-100) & (counters < 1e250)).all())
        )


@functools.lru_cache(maxsize=16)
def _quantiles(p: float) -> Reals:
    """By Kanter's form: the chance of exceeding x is the mean, over angles from 0 to pi, of
    1 - exp(-A(angle) / x^(p / (1 - p))).
    """
    if p == 1:
        return np.ones(QUANTILES)
    edges = np.pi * np.exp(-(np.linspace(0, 6.8, 3000) ** 2))  # of pi - angle, dense at both ends
    rest, widths = np.sqrt(edges[1:] * edges[:-1]), -np.diff(edges) / np.pi
    angles = np.pi - rest
    log_a = np.log(np.sin(p * angles) / np.sin(rest)) / (1 - p)
    log_a += np.log(np.sin((1 - p) * angles) / np.sin(p * angles))
    exponents = log_a[0] + np.sinh(np.linspace(-2, math.asinh(50 / (1 - p)), 500))
    tails = [-np.expm1(-np.exp(np.minimum(log_a - x, 30))) @ widths for x in exponents]
    index = np.arange(QUANTILES)
    chances = np.ldexp(1 + index % 32 / 32, index // 32 - QUANTILES // 32)
    chances[-1] = 1 - 1 / 256
    found = np.interp(-np.log(chances), -np.log(np.maximum(tails, 1e-300)), exponents)
    # Rounded, so that the last bits of a CPU's sine and logarithm leave no trace.
    mantissas, powers = np.frexp(np.exp(found * (1 - p) / p))
    return np.asarray(np.ldexp(np.round(mantissas * 2**14) / 2**14, powers))
