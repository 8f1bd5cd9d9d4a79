"""The algorithms that a view can use, by their names in flowsketch's catalogue."""

from typing import cast

from flowsketch import HeavyHitterSketch, catalogue

ALGORITHMS = ("count_sketch", "exact")


def sketch_class(algorithm: str) -> type[HeavyHitterSketch]:
    return cast(type[HeavyHitterSketch], catalogue.load(algorithm))
