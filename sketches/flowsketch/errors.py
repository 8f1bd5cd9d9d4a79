"""What the library raises beside Python's own TypeError, ValueError and OverflowError."""


class FormatError(ValueError):
    """Bytes that are not a whole, undamaged sketch of a known version."""


class MergeError(ValueError):
    """Two sketches that cannot be combined."""


class TooLittleMemoryError(ValueError):
    """A sketch cannot work in the memory that it was given."""

    def __init__(self, name: str, memory: int, least: int) -> None:
        super().__init__(f"{name} needs at least {least} bytes of memory, not {memory}")
        self.least = least
