"""Merging snapshots against the window that they cover, and two jobs against one.

The bias: snapshots and captures are in the page cache, and nothing crosses a network.
"""

import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks import workloads
from benchmarks.processes import ELEPHANTD, cost_of, print_table

WINDOW = 60
ROUTERS = 20


def merging(directory: Path) -> list[list[object]]:
    """Each router has full tables, and flows of its own."""
    snapshots = [directory / f"{number}.snap" for number in range(ROUTERS)]
    for number, path in enumerate(snapshots):
        traffic = workloads.generate("zipf", number, 200_000)
        capture = workloads.write_capture(traffic, directory / "router.pcap")
        cost_of([ELEPHANTD, "analyze", capture, "--window", WINDOW, "--save", path])
    rows: list[list[object]] = [["snapshots", "CPU, s", "of a window", "peak MiB"]]
    for count in (100, 1000):
        cpu, memory = cost_of([ELEPHANTD, "merge", *snapshots * (count // ROUTERS)])
        rows.append([count, f"{cpu:.2f}", f"{cpu / WINDOW:.1%}", f"{memory:.0f}"])
    return rows


def jobs(directory: Path) -> list[list[object]]:
    capture = workloads.write_capture(workloads.generate("zipf", 1), directory / "large.pcap")

    def elapsed(count: int) -> float:
        start = time.perf_counter()
        command = [ELEPHANTD, "analyze", *[capture] * 8, f"--jobs={count}"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start

    one, two = map(
        statistics.median, zip(*[(elapsed(1), elapsed(2)) for _ in range(3)], strict=True)
    )
    return [
        ["jobs", "seconds", "speed"],
        [1, f"{one:.2f}", "1x"],
        [2, f"{two:.2f}", f"{one / two:.2f}x"],
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print_table("Merging snapshots of 256 KiB", merging(Path(name)))
        print_table("Eight files of ten million packets", jobs(Path(name)))
