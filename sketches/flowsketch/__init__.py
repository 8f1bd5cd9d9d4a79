"""Streaming sketches that speak one vocabulary and put a bound on every estimate.

>>> from flowsketch import CountSketch
>>> sketch = CountSketch(memory="64KiB", seed=1)
>>> sketch.update("192.0.2.1", 1500)
>>> sketch.top(1)
[Elephant(key='192.0.2.1', estimate=1500, lower=1500, upper=1500)]
"""

from flowsketch.count_sketch import CountSketch
from flowsketch.distinct import DistinctCounter
from flowsketch.errors import FormatError, MergeError, TooLittleMemoryError
from flowsketch.exact import ExactCounter
from flowsketch.frequencies import Bounds, Elephant, Estimates, FrequencySketch, HeavyHitterSketch
from flowsketch.linear_count_sketch import LinearCountSketch
from flowsketch.sketch import Sketch

__all__ = [
    "Bounds",
    "CountSketch",
    "DistinctCounter",
    "Elephant",
    "Estimates",
    "ExactCounter",
    "FormatError",
    "FrequencySketch",
    "HeavyHitterSketch",
    "LinearCountSketch",
    "MergeError",
    "Sketch",
    "TooLittleMemoryError",
]
