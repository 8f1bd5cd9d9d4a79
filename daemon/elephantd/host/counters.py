"""What an interface has counted itself, whether or not it came past our socket."""

import contextlib
from pathlib import Path
from typing import NamedTuple


class Traffic(NamedTuple):
    """Bytes include link headers, and a coalesced frame may be one packet."""

    bytes: int
    packets: int
    dropped: int


def read_counters() -> dict[str, dict[str, Traffic]]:
    """By interface, and then "receive" and "transmit"."""
    counters = {}
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/net/dev").read_text(errors="replace").splitlines()[2:]:
            name, _, rest = line.rpartition(":")
            numbers = list(map(int, rest.split()))
            counters[name.strip()] = {
                "receive": Traffic(numbers[0], numbers[1], numbers[3]),
                "transmit": Traffic(numbers[8], numbers[9], numbers[11]),
            }
    return counters


def speed(interface: str) -> float | None:
    """In bytes a second, where the link has one."""
    with contextlib.suppress(OSError, ValueError):
        megabits = int(Path("/sys/class/net", interface, "speed").read_text())
        return megabits * 125_000.0 if megabits > 0 else None
    return None
