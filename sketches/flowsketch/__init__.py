"""Streaming sketches that speak one vocabulary and put a bound on every estimate.

>>> from flowsketch import CountSketch
>>> sketch = CountSketch(memory="64KiB", seed=1)
>>> sketch.update("192.0.2.1", 1500)
>>> sketch.top(1)
[Elephant(key='192.0.2.1', estimate=1500, lower=1500, upper=1500)]
"""

from flowsketch.bptree import BPTree
from flowsketch.count_sketch import CountSketch
from flowsketch.distinct import DistinctCounter
from flowsketch.entropy import EntropyEstimator
from flowsketch.errors import FormatError, MergeError, TooLittleMemoryError
from flowsketch.exact import ExactCounter
from flowsketch.frequencies import Bounds, Elephant, Estimates, FrequencySketch, HeavyHitterSketch
from flowsketch.full_sample_and_hold import FullSampleAndHold
from flowsketch.level_set_moment import LevelSetMoment
from flowsketch.linear_count_sketch import LinearCountSketch
from flowsketch.lp_heavy_hitters import LpHeavyHitters
from flowsketch.morris_counter import MorrisCounter
from flowsketch.sample_and_hold import SampleAndHold
from flowsketch.sketch import Sketch
from flowsketch.stable_moment import StableMoment

__all__ = [
    "BPTree",
    "Bounds",
    "CountSketch",
    "DistinctCounter",
    "Elephant",
    "EntropyEstimator",
    "Estimates",
    "ExactCounter",
    "FormatError",
    "FrequencySketch",
    "FullSampleAndHold",
    "HeavyHitterSketch",
    "LevelSetMoment",
    "LinearCountSketch",
    "LpHeavyHitters",
    "MergeError",
    "MorrisCounter",
    "SampleAndHold",
    "Sketch",
    "StableMoment",
    "TooLittleMemoryError",
]
