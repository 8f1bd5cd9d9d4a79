"""Every sketch, by the name in its serialised form. A module loads when it is first needed."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flowsketch.sketch import Sketch

# The name, which is also the module's, and the class.
SKETCHES = {
    "count_sketch": "CountSketch",
    "linear_count_sketch": "LinearCountSketch",
    "distinct": "DistinctCounter",
    "exact": "ExactCounter",
}


def load(name: str) -> "type[Sketch]":
    kind: type[Sketch] = getattr(importlib.import_module(f"flowsketch.{name}"), SKETCHES[name])
    return kind
