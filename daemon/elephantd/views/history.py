"""Which closed windows stay, when only `keep` of them may."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

ERA_GAP = 180 * 86_400
MAX_ERAS = 3


class Dated(Protocol):
    @property
    def start(self) -> float: ...

    @property
    def end(self) -> float: ...


T = TypeVar("T", bound=Dated)


def kept(windows: Sequence[T], keep: int) -> list[T]:
    """The last `keep` of windows that are in the order of their closing.

    Windows more than half a year from all others were counted under another clock, and one of the
    two clocks was wrong. Neither era pushes the other out: the latest three each keep their own.
    """
    eras: list[list[int]] = []
    reached = -float("inf")
    for index in sorted(range(len(windows)), key=lambda index: windows[index].start):
        if windows[index].start > reached + ERA_GAP:
            eras.append([])
        eras[-1].append(index)
        reached = max(reached, windows[index].end)
    latest = sorted(eras, key=max)[-MAX_ERAS:]
    staying = [index for era in latest for index in sorted(era, reverse=True)[:keep]]
    return [windows[index] for index in sorted(staying)]
