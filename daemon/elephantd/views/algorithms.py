"""The algorithms that a view can use, by their names in flowsketch's catalogue."""

from typing import TYPE_CHECKING, cast

from flowsketch import HeavyHitterSketch, catalogue

if TYPE_CHECKING:
    from elephantd.config.schema import View

ALGORITHMS = ("count_sketch", "bptree", "sample_and_hold", "exact")


def sketch_class(algorithm: str) -> type[HeavyHitterSketch]:
    return cast(type[HeavyHitterSketch], catalogue.load(algorithm))


def check(view: "View") -> None:
    """Raises ValueError where the algorithm cannot count the view's weight."""
    if view.weight == "bytes" and not sketch_class(view.algorithm).weighted:
        raise ValueError("it samples single arrivals and so cannot count bytes; use packets")


def make(view: "View", memory: int, seed: int, key_size: int) -> HeavyHitterSketch:
    return sketch_class(view.algorithm)(memory, seed=seed, key_size=key_size)
