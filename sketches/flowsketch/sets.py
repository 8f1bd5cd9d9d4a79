"""Set-associative tables, as queries and merges see them: a key's hash chooses its set."""

import numpy as np
from numpy.typing import NDArray

from flowsketch.sketch import Hashes

Indices = NDArray[np.intp]


def scale(words: Hashes, size: int) -> Indices:
    """Map each word's high half onto range(size), as the kernels do."""
    return ((words >> np.uint64(32)) * np.uint64(size) >> np.uint64(32)).astype(np.intp)


def look_up(table: Hashes, hashes: Hashes) -> tuple[NDArray[np.bool_], Indices, Indices]:
    """Whether each hash is in a table of shape (sets, ways), its set, and its way if it is."""
    sets = scale(hashes, len(table))
    matches = table[sets] == hashes[:, None]
    return matches.any(axis=1), sets, matches.argmax(axis=1)


def seat(hashes: Hashes, merits: NDArray[np.int64], sets: int) -> tuple[Indices, Indices]:
    """Each hash's set, and its rank in that set, the highest merit being rank 0."""
    homes = scale(hashes, sets)
    order = np.lexsort((-merits, homes))
    ranks = np.empty(len(order), np.intp)
    ranks[order] = np.arange(len(order)) - np.searchsorted(homes[order], homes[order])
    return homes, ranks
