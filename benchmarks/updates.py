"""`update_many` on integer keys against other libraries that find frequent items from Python.

The bias: they take Python objects, which are made before the clock starts, and we take an array.
datasketches takes one key at a time: from a loop, and through `map`, which runs no bytecode.
"""

import statistics
import time
from collections import deque
from collections.abc import Callable

from datasketches import frequent_items_sketch
from heavykeeper import HeavyKeeper

from benchmarks import workloads
from benchmarks.processes import print_table
from flowsketch import BPTree, CountSketch, SampleAndHold

ROUNDS = 5


def speed(work: Callable[[], object]) -> float:
    """Millions of updates in a second of CPU."""
    start = time.process_time()
    work()
    return workloads.PACKETS / (time.process_time() - start) / 1e6


def one_by_one(numbers: list[int]) -> None:
    sketch = frequent_items_sketch(12)
    for number in numbers:
        sketch.update(number)


def compare(name: str) -> list[list[object]]:
    flows = workloads.generate(name, 1).flows
    numbers = flows.tolist()
    texts = list(map(str, numbers))
    peers: dict[str, Callable[[], object]] = {
        "datasketches, in a loop": lambda: one_by_one(numbers),
        "datasketches, by map": lambda: deque(map(frequent_items_sketch(12).update, numbers), 0),
        "heavykeeper": lambda: HeavyKeeper(100, 4096, 4, 0.9).add_bulk(texts),
    }
    contenders = peers | {
        kind.__name__: lambda kind=kind: kind(seed=1).update_many(flows)
        for kind in (CountSketch, SampleAndHold, BPTree)
    }
    turns = [{who: speed(work) for who, work in contenders.items()} for _ in range(ROUNDS)]
    speeds = {who: statistics.median(turn[who] for turn in turns) for who in contenders}
    best = max(speeds[peer] for peer in peers)
    return [[name, who, f"{rate:.1f}", f"{rate / best:.1f}x"] for who, rate in speeds.items()]


if __name__ == "__main__":
    heading = ["workload", "sketch", "million a second", "to the fastest peer"]
    print_table("Updates", [heading, *compare("zipf"), *compare("flood")])
