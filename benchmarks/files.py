"""`elephantd analyze` against programs that read the same capture.

The bias: the file is in the page cache, and tcpdump does nothing with a packet but reject it.
nfdump ranks the flows that nfpcapd has written, so an answer takes both. pmacctd forks: its memory
is that of its largest process, and its CPU leaves out those that it does not wait for.
"""

import csv
import re
import tempfile
from pathlib import Path

from benchmarks import workloads
from benchmarks.processes import ELEPHANTD, Cost, cost_of, medians, print_table
from tests.support.tools import analyze, run

PMACCTD = """
plugins: print
plugin_pipe_size: 102400000
plugin_buffer_size: 102400
aggregate: src_host, dst_host, proto, src_port, dst_port
print_output: csv
print_output_file_append: true
"""


def by_nfdump(capture: Path, directory: Path) -> dict[str, tuple[Cost, int]]:
    """Each program's cost, and the packets in its result."""
    writing = cost_of(["nfpcapd", "-r", capture, "-w", directory])
    ranking = cost_of(["nfdump", "-R", directory, "-s", "record/bytes", "-n", 20])
    packets = int(re.findall(r"Packets: (\d+)", run("nfdump", "-I", "-R", directory).stdout)[0])
    return {"nfpcapd": (writing, packets), "nfdump": (ranking, packets)}


def by_pmacctd(capture: Path, directory: Path) -> dict[str, tuple[Cost, int]]:
    config, flows = directory / "config", directory / "flows.csv"
    config.write_text(f"{PMACCTD}pcap_savefile: {capture}\nprint_output_file: {flows}\n")
    cost = cost_of(["pmacctd", "-f", config])
    with flows.open() as file:
        counts = (row["PACKETS"] for row in csv.DictReader(file))
        return {"pmacctd": (cost, sum(int(count) for count in counts if count.isdigit()))}


def compare(name: str, capture: Path) -> list[list[object]]:
    quick = {
        "tcpdump": lambda: cost_of(["tcpdump", "-nr", capture, "tcp port 1"]),
        "elephantd": lambda: cost_of([ELEPHANTD, "analyze", capture]),
    }
    costs = medians(quick, 15)
    results = {"elephantd": (costs["elephantd"], analyze(capture)[0]["packets"])}
    for slow in (by_nfdump, by_pmacctd):
        with tempfile.TemporaryDirectory() as directory:
            results |= slow(capture, Path(directory))
    peer = costs["tcpdump"]
    rows: list[list[object]] = [[name, "tcpdump", f"{peer.cpu:.2f}", "", f"{peer.memory:.0f}", ""]]
    for who, ((cpu, memory), packets) in results.items():
        figures = f"{cpu:.2f}", f"{cpu / peer.cpu:.2f}x", f"{memory:,.0f}"
        rows.append([name, who, *figures, f"{packets / workloads.PACKETS:.1%}"])
    return rows


def main() -> None:
    rows: list[list[object]] = [
        ["capture", "program", "CPU, s", "to tcpdump", "peak MiB", "packets counted"]
    ]
    with tempfile.TemporaryDirectory() as directory:
        for name in ("zipf", "flood"):
            capture = workloads.write_capture(workloads.generate(name, 1), Path(directory, "pcap"))
            rows += compare(name, capture)
    print_table("Ten million packets from a file", rows)


if __name__ == "__main__":
    main()
