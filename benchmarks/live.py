"""Capture on veth against tcpdump and nfpcapd, and what the default daemon needs. As root.

The bias: one sender cannot saturate a reader, so this compares CPU for each packet. The kernel
copies a packet into the ring on the sender's core, which no reader's figure shows; the last column
does.
"""

import statistics
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks.processes import ELEPHANTD, cpu_seconds, print_table
from tests.support.daemon import Daemon
from tests.support.network import Network
from tests.support.packets import frame

ROUNDS, PACKETS, FLOOD = 3, 1_000_000, 10_000_000
TEMPLATE = frame()


def flows(numbers: range) -> list[bytes]:
    """A packet from each of these sources."""
    return [TEMPLATE[:26] + (0x0A000000 + n).to_bytes(4) + TEMPLATE[30:] for n in numbers]


def capture(command: Sequence[object], frames: list[bytes]) -> tuple[float, float]:
    """The CPU seconds of the reader and of the sender."""
    with Network() as network:
        router, peer = network.pair()
        reader = router.spawn(*command)
        time.sleep(2)
        before, sending = cpu_seconds(reader.pid), time.process_time()
        peer.send("eth0", frames)
        sent = time.process_time() - sending
        time.sleep(1)
        if reader.poll() is not None:
            raise SystemExit(f"{command[0]} has ended with status {reader.returncode}")
        return cpu_seconds(reader.pid) - before, sent


def readers(directory: Path) -> list[list[object]]:
    (directory / "config.yaml").write_text("views: {flows: {}}")
    commands = {
        "none": ["sleep", 600],
        "tcpdump": ["tcpdump", "-i", "eth0", "-n", "-s128", "-w", "/dev/null"],
        "nfpcapd": ["nfpcapd", "-i", "eth0", "-w", directory],
        "elephantd": [ELEPHANTD, "run", "-i", "eth0", "-c", directory / "config.yaml"],
    }
    frames = flows(range(PACKETS))
    turns = [{who: capture(how, frames) for who, how in commands.items()} for _ in range(ROUNDS)]
    read, sent = (
        {who: statistics.median(turn[who][side] for turn in turns) for who in commands}
        for side in (0, 1)
    )
    rows: list[list[object]] = [["reader", "CPU, s", "to tcpdump", "to nfpcapd", "sender, to none"]]
    for who in list(commands)[1:]:
        ratios = (f"{read[who] / read[peer]:.2f}x" for peer in ("tcpdump", "nfpcapd"))
        rows.append([who, f"{read[who]:.3f}", *ratios, f"{sent[who] / sent['none']:.2f}x"])
    return rows


def footprint() -> list[list[object]]:
    def resident() -> str:
        return f"{daemon.metrics()('process_resident_memory_bytes') / 2**20:.0f}"

    with Network() as network:
        router, peer = network.pair()
        with Daemon("run", "-i", "eth0", host=router) as daemon:
            at_rest, before = resident(), cpu_seconds(daemon.process.pid)
            time.sleep(20)
            idle = (cpu_seconds(daemon.process.pid) - before) / 20
            for first in range(0, FLOOD, PACKETS):
                peer.send("eth0", flows(range(first, first + PACKETS)))
            time.sleep(1)
            dropped = daemon.metrics()("capture_dropped_packets_total")
            return [
                ["idle, of a core", "MiB idle", "MiB after the flood", "dropped"],
                [f"{idle:.2%}", at_rest, resident(), f"{dropped:.0f}"],
            ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print_table("A million flows of one packet", readers(Path(name)))
    print_table("The default daemon, and ten million flows", footprint())
