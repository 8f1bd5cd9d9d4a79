"""The deterministic guarantees, on any stream at all."""

from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from flowsketch import CountMin, Majority, MisraGries, SpaceSaving

updates = st.lists(st.tuples(st.integers(0, 12), st.integers(1, 1500)), max_size=80)
sizes = st.integers(1, 8)


def summarise(sketch, stream):
    for key, weight in stream:
        sketch.update(key, weight)
    return sketch


def exactly(stream):
    return sum((Counter({key: weight}) for key, weight in stream), Counter())


@given(updates, updates, sizes)
def test_misra_gries_is_short_by_no_more_than_its_share_even_when_merged(first, second, k):
    sketch = summarise(MisraGries(counters=k, seed=1), first)
    sketch.merge(summarise(MisraGries(counters=k, seed=1), second))
    counts = exactly(first + second)
    for key in range(13):
        lower, upper = sketch.bounds(key)
        assert lower <= counts[key] <= upper
        assert 0 <= counts[key] - sketch.estimate(key) <= sketch.total / (k + 1)


@given(updates, sizes)
def test_space_saving_holds_every_key_above_its_share_and_is_never_short(stream, k):
    sketch, counts = summarise(SpaceSaving(counters=k, seed=1), stream), exactly(stream)
    held = {elephant.key: elephant for elephant in sketch.top()}
    assert {key for key, count in counts.items() if count > sketch.total / k} <= set(held)
    for key, elephant in held.items():
        assert elephant.lower <= counts[key] <= elephant.estimate <= counts[key] + sketch.total / k


@given(updates, st.randoms(use_true_random=False))
def test_the_slimmest_majority_wins_in_any_order(others, random):
    stream = others + [(99, weight) for _, weight in others] + [(99, 1)]
    random.shuffle(stream)
    assert summarise(Majority(seed=1), stream).candidate == 99


@given(updates, st.integers(0, 2**32))
def test_count_min_is_never_short(stream, seed):
    sketch = summarise(CountMin("2KiB", seed=seed), stream)
    assert all(sketch.estimate(key) >= count for key, count in exactly(stream).items())
