import mmap

from elephantd.capture.frames import FrameSource

class Ring(FrameSource):
    @property
    def drained_at(self) -> int: ...
    def __init__(
        self,
        memory: mmap.mmap,
        block_size: int,
        socket: int,
        doorbell: int,
        link_type: int | None,
        has_offload_header: bool,
    ) -> None: ...
    def begin_turn(self, duration: int) -> None: ...
    def interrupt(self) -> None: ...
