import enum
from collections.abc import Sequence

from elephantd.capture.frames import FrameSource
from elephantd.decode.decoder import Decoder
from elephantd.decode.locality import Locality
from flowsketch.kernels.hashing import Hasher
from flowsketch.kernels.kernel import Kernel

class Pause(enum.IntEnum):
    DRAINED = 0
    BOUNDARY = 1
    CRAMPED = 2

class Tap:
    def __init__(
        self,
        pieces: Sequence[tuple[int, int, bytes, bytes]],
        key_size: int,
        by_bytes: bool,
        hasher: Hasher,
    ) -> None: ...
    def connect(self, kernels: list[Kernel]) -> None: ...
    def take_counts(self) -> tuple[int, int]: ...

class Pump:
    locality: Locality | None
    packets: int
    bytes: int
    earliest: int
    latest: int
    def __init__(self, decoder: Decoder) -> None: ...
    def connect(self, taps: list[Tap]) -> None: ...
    def run(self, source: FrameSource, start: int, end: int) -> Pause: ...
