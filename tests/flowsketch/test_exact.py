import math
from collections import Counter

import numpy as np
import pytest

from flowsketch import ExactCounter


def test_grows_and_merges_without_losing_a_count():
    rng = np.random.default_rng(1)
    first, second = rng.integers(0, 30_000, 50_000), rng.integers(20_000, 90_000, 50_000)
    one, other = ExactCounter(seed=1), ExactCounter(seed=1)
    one.update_many(first)
    other.update_many(second)
    one.merge(other)
    one.update_many(second)
    truth = Counter(np.concatenate([first, second, second]).tolist())
    assert {e.key: e.estimate for e in one.top()} == truth
    assert one.f2() == sum(n * n for n in truth.values())


def test_entropy_and_moments():
    counter = ExactCounter()
    counter.update_many(["a", "b", "c"], [2, 1, 1])
    assert counter.entropy() == 1.5
    assert counter.moment(0.5) == pytest.approx(2 + math.sqrt(2))


def test_at_its_cap_it_says_so_and_stays_honest():
    counter = ExactCounter("100KiB")
    with pytest.raises(OverflowError, match="full at"):
        counter.update_many(np.tile(np.arange(5000), 2))
    assert counter.memory_bytes <= 100 * 1024
    assert counter.bounds(0) == (2, 2)
    assert counter.bounds(4999) == (0, counter.overflow)
    assert counter.f2() is None
