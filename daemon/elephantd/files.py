"""Reading small files that someone else has written."""

import os
import stat
from pathlib import Path


def read_limited(path: str, limit: int) -> bytes:
    """Up to one byte more than `limit`. A named pipe that nobody writes to reads as empty."""
    with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
        os.set_blocking(file.fileno(), not stat.S_ISCHR(os.fstat(file.fileno()).st_mode))
        return file.read(limit + 1) or b""


def version_of(path: Path) -> tuple[int, int, int] | None:
    """Changes when the file does."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns
