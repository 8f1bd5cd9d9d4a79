from collections.abc import Callable

class Decoder:
    decapsulate: bool
    def __init__(self, decapsulate: bool, find_foreign_ip: Callable[[int, bytes], int]) -> None: ...
    @property
    def skipped_frames(self) -> dict[str, int]: ...
