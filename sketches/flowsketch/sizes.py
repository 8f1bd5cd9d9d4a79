"""Sizes in bytes, as people write them."""

import re
from fractions import Fraction

_PREFIXES = "kmgt"
_SIZE = re.compile(r"(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})\s*(?:([kmgt])(i?))?(b|bytes?)?", re.I)


def parse_size(text: str) -> int:
    """256KiB, 64 kib and 64k count in powers of 1024; 2MB counts in powers of 1000."""
    match = _SIZE.fullmatch(text.strip().replace("_", ""))
    if not match:
        raise ValueError(f"{text!r} is not a size; write it like 256KiB or 1.5MiB")
    number, prefix, binary, unit = match.groups()
    power = _PREFIXES.index(prefix.lower()) + 1 if prefix else 0
    return int(Fraction(number) * (1000 if unit and not binary else 1024) ** power)
