"""Any sketch of the catalogue, with a stream that it can take."""

import numpy as np

import flowsketch
from flowsketch import Sketch, TooLittleMemoryError, catalogue

KINDS = [catalogue.load(name) for name in catalogue.SKETCHES]
MEMORY = 128 * 1024


def make(kind, memory=MEMORY, seed=1, **options):
    try:
        return kind(None if kind.name == "exact" else memory, seed=seed, **options)
    except TooLittleMemoryError as error:
        return kind(error.least, seed=seed, **options)


def stream(seed, length=20_000, kind=Sketch):
    """Heavy keys, and many more light ones than a sketch can hold; or what the kind takes."""
    rng = np.random.default_rng(seed)
    heavy = rng.zipf(1.5, length) % 1000
    keys = np.where(rng.random(length) < 0.6, heavy, rng.integers(1000, 200_000, length))
    weights = 40 + keys * 7919 % 1460
    if kind in (flowsketch.Borda, flowsketch.Maximin):
        keys = rng.permuted(np.tile(np.arange(8, dtype=np.uint8), (length, 1)), axis=1).view("V8")[
            :, 0
        ]
    elif kind is flowsketch.Rappor:
        keys = np.frombuffer(rng.bytes(32 * length), "V32")
    elif not kind.any_key:
        keys = keys % 256
    return keys, weights


def filled(kind, seed=1, length=20_000, memory=MEMORY):
    sketch = make(kind, memory)
    sketch.update_many(*stream(seed, length, kind))
    return sketch
