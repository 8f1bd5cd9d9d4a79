import numpy as np
import pytest

from flowsketch import DistinctCounter


def counter(keys, seed=1, memory="16KiB"):
    sketch = DistinctCounter(memory, seed=seed)
    sketch.update_many(keys)
    return sketch


def test_few_keys_are_counted_exactly():
    sketch = counter(np.tile(np.arange(500), 7))
    assert (sketch.estimate(), sketch.bounds()) == (500, (500, 500))


@pytest.mark.parametrize("memory", [256, "16KiB"])
def test_bounds_hold_and_the_estimate_is_unbiased(memory):
    ratios, covered = [], []
    for seed in range(300):
        truth = int(np.random.default_rng(seed).integers(2000, 60_000))
        sketch = counter(np.tile(np.arange(truth), 2), seed, memory)
        ratios.append(sketch.estimate() / truth)
        covered.append(sketch.bounds().lower <= truth <= sketch.bounds().upper)
    assert np.mean(covered) >= 0.99
    assert abs(np.mean(ratios) - 1) < 4 * np.std(ratios) / 300**0.5
    assert memory == 256 or np.std(ratios) < 0.025


def test_a_merge_counts_the_union():
    one = counter(np.arange(90_000))
    one.merge(counter(np.arange(80_000, 100_000)))
    assert one.estimate() == counter(np.tile(np.arange(100_000), 2)).estimate()


def test_writes_grow_with_the_logarithm_of_the_keys():
    assert counter(np.arange(3_000_000)).state_changes < 25_000
