"""What the daemon needs with the default config: at rest, and in a flood. As root."""

import time

from benchmarks import workloads
from benchmarks.processes import cpu_seconds, print_table
from tests.support.daemon import Daemon
from tests.support.network import Network

FLOWS, AT_ONCE = 10_000_000, 1_000_000
REST = 130
"""Seconds: windows close twice, after which the daemon holds all that it ever will."""


def main() -> None:
    def resident() -> str:
        return f"{daemon.metrics()('process_resident_memory_bytes') / 2**20:.1f}"

    with Network() as network:
        router, peer = network.pair()
        with Daemon("run", "-i", "eth0", host=router) as daemon:
            before = cpu_seconds(daemon.process.pid)
            time.sleep(REST)
            idle, at_rest = (cpu_seconds(daemon.process.pid) - before) / REST, resident()
            for first in range(0, FLOWS, AT_ONCE):
                peer.send("eth0", workloads.frames(range(first, first + AT_ONCE)))
                flooded = resident()
            dropped = daemon.metrics()("capture_dropped_packets_total")
    heading = ["at rest, of a core", "MiB at rest", "MiB after ten million flows", "dropped"]
    print_table("The default daemon", [heading, [f"{idle:.2%}", at_rest, flooded, int(dropped)]])


if __name__ == "__main__":
    main()
