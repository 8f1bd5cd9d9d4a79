"""Streams of integer keys: ordinary ones, and those that are hard for some algorithm."""

import numpy as np


def zipf(seed, length=100_000):
    return np.random.default_rng(seed).zipf(1.2, length) % 2**40


def planted(seed, counts, mice, each=1):
    """Keys 0, 1... with these counts, shuffled among `mice` keys that are seen `each` times."""
    heavy = np.repeat(np.arange(len(counts)), counts)
    keys = np.concatenate([heavy, np.repeat(10**6 + np.arange(mice), each)])
    return np.random.default_rng(seed).permutation(keys)


def late(seed):
    """The heavy keys come when all the others have gone."""
    return np.sort(planted(seed, [9000, 6000, 5000], 80_000))[::-1]


def early(seed):
    """The heavy keys come first, and everything after wears them down."""
    return late(seed)[::-1]


def crowded(seed):
    """Many keys just under the heavy ones."""
    return planted(seed, [9000, 6000, 5000] + [800] * 100, 0)


def counted(keys, weights=None):
    unique, places = np.unique(keys, return_inverse=True)
    return unique, np.bincount(places, weights).astype(np.int64)


def fed(sketch, keys, weights=None):
    sketch.update_many(keys, weights)
    return sketch
