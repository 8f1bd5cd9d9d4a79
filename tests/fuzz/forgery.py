"""Mutations that know a sketch's tables. Blind ones would seldom hit a register among the cells."""

import numpy as np

from flowsketch import FormatError, Sketch

WHOLE = [0, 1, 2, -1, -2, 31, 32, 63, 64, 255, 2**16, 2**31, 2**32, 2**53, 2**62, 2**63 - 1, 2**63]
REAL = [0, 1, -1, 0.5, 1e-30, 1e-300, 1e9, 1e19, 1e38, -1e38, 1e59, 1e300, -1e300]


def forge(data, random):
    """One table gets an extreme value, in one cell or in all. None if this is no sketch."""
    try:
        sketch = Sketch.from_bytes(data)
    except FormatError:
        return None
    table = random.choice(list(sketch.tables.values())).reshape(-1)
    with np.errstate(all="ignore"):
        if table.dtype.kind == "f":
            value = np.array(random.choice(REAL), float).astype(table.dtype)
        else:
            value = np.array(random.choice(WHOLE) % 2**64, np.uint64).astype(table.dtype)
    if table.size:
        table[random.randrange(table.size) if random.random() < 0.7 else ...] = value
    return sketch.to_bytes()
