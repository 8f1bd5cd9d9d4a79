"""A file system on a loop device, whose own count of sectors is the judge of what was written."""

import contextlib
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

# Without lazy initialisation, or the kernel would write its tables during the measurement.
EXT4 = "mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0"


def _run(*command: object) -> str:
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True
    ).stdout


@dataclass
class Disk:
    path: Path
    device: str

    def written(self, *, settle: bool = True) -> int:
        if settle:
            _run("sync", "--file-system", self.path)
        return 512 * int(Path("/sys/block", Path(self.device).name, "stat").read_text().split()[6])


@contextlib.contextmanager
def disk(directory: Path, size: str = "256M", mkfs: str = EXT4) -> Iterator[Disk]:
    image, path = directory / "disk.img", directory / "disk"
    path.mkdir()
    _run("truncate", "--size", size, image)
    _run(*mkfs.split(), image)
    with contextlib.ExitStack() as stack:
        stack.callback(path.rmdir)
        stack.callback(image.unlink)
        device = _run("losetup", "--find", "--show", image).strip()
        stack.callback(_run, "losetup", "--detach", device)
        _run("mount", device, path)
        stack.callback(_run, "umount", "--lazy", path)
        yield Disk(path, device)
