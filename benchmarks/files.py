"""`elephantd analyze` against programs that read the same capture.

The bias: the file is in the page cache, and tcpdump does nothing with a packet but reject it.
"""

import tempfile
from pathlib import Path

from benchmarks import workloads
from benchmarks.processes import ELEPHANTD, Cost, cost_of, medians, print_table


def nfpcapd(capture: Path) -> Cost:
    with tempfile.TemporaryDirectory() as flows:
        return cost_of(["nfpcapd", "-r", capture, "-w", flows])


def compare(name: str, capture: Path) -> list[list[object]]:
    quick = {
        "tcpdump": lambda: cost_of(["tcpdump", "-nr", capture, "tcp port 1"]),
        "elephantd": lambda: cost_of([ELEPHANTD, "analyze", capture]),
    }
    costs = medians(quick, 9) | medians({"nfpcapd": lambda: nfpcapd(capture)}, 1)
    return [
        [name, who, f"{cpu:.2f}", f"{cpu / costs['tcpdump'].cpu:.2f}x", f"{memory:.0f}"]
        for who, (cpu, memory) in costs.items()
    ]


def main() -> None:
    rows: list[list[object]] = [["capture", "program", "CPU, s", "to tcpdump", "peak MiB"]]
    with tempfile.TemporaryDirectory() as directory:
        for name in ("zipf", "flood"):
            capture = workloads.write_capture(workloads.generate(name, 1), Path(directory, "pcap"))
            rows += compare(name, capture)
    print_table("Ten million packets from a file", rows)


if __name__ == "__main__":
    main()
