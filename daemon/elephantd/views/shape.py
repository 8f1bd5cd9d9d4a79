"""The shape of a window's traffic: distinct keys, moments and entropy.

The exact counter knows them all. Beside any other algorithm each comes from a sketch that seldom
changes, so that a view with few writes keeps that quality.
"""

from typing import NamedTuple, cast

import flowsketch
from elephantd.config.schema import KIB, View
from flowsketch import DistinctCounter, ExactCounter, Sketch

Sketches = dict[str, Sketch]
"""By role: "elephants", and those that are made here."""


class Shape(NamedTuple):
    distinct: int | None
    moments: dict[str, float | None]
    entropy: float | None


def distinct_memory(view: View, memory: int) -> int:
    """A sixteenth of 256 KiB counts to 2%. Half of that makes half as many state changes."""
    if view.algorithm == "exact":
        return 0
    return min(max(memory // (32 if view.algorithm == "sample_and_hold" else 16), 256), 256 * KIB)


def make_sketches(view: View, memory: int, seed: int, key_size: int) -> Sketches:
    if view.algorithm == "exact":
        return {}
    sketches: Sketches = {
        "distinct": DistinctCounter(distinct_memory(view, memory), seed=seed, key_size=key_size)
    }
    for p in view.moments:
        if p < 1:
            sketches[f"moment {p!r}"] = flowsketch.StableMoment(p=p, seed=seed, key_size=key_size)
    if view.entropy or any(p > 1 for p in view.moments):
        sketches["level sets"] = flowsketch.LevelSetMoment(
            view.moment_memory, p=max([2, *view.moments]), seed=seed, key_size=key_size
        )
    return sketches


def measure(view: View, sketches: Sketches) -> Shape:
    elephants = sketches["elephants"]
    if isinstance(elephants, ExactCounter):
        moments = {_label(p): elephants.moment(p) for p in view.moments}
        return Shape(None if elephants.overflow else len(elephants), moments, elephants.entropy())
    levels = cast("flowsketch.LevelSetMoment", sketches.get("level sets"))

    def moment(p: float) -> float:
        if p < 1:
            return cast("flowsketch.StableMoment", sketches[f"moment {p!r}"]).estimate()
        return levels.moment(p) if p > 1 else elephants.total

    return Shape(
        cast(DistinctCounter, sketches["distinct"]).estimate(),
        {_label(p): moment(p) for p in view.moments},
        levels.entropy() if view.entropy else None,
    )


def _label(p: float) -> str:
    return repr(p).removesuffix(".0")
