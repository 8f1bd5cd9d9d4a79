"""Recall, error, F2 error and bound coverage against exact counts: medians over seeds.

python -m benchmarks.accuracy [ALGORITHM[:MEMORY]...] [--seeds N] [--packets N]
"""

import argparse
import statistics
from typing import NamedTuple

import numpy as np

from benchmarks import workloads
from benchmarks.processes import print_table
from benchmarks.workloads import Workload
from flowsketch import HeavyHitterSketch, catalogue

DEFAULT_ALGORITHMS = ["count_sketch:256KiB", "bptree:512KiB", "sample_and_hold:256KiB"]


class Score(NamedTuple):
    recall: float
    """The share of the true top k among the k reported."""
    error: float
    """The mean relative error of those found."""
    f2_error: float
    coverage: float
    """The share of the 100 largest keys reported whose bounds hold their true count."""
    changes: float
    """State changes for each packet."""


def score(sketch: HeavyHitterSketch, workload: Workload) -> Score:
    sketch.update_many(workload.flows, workload.weights)
    counts, listed = workload.counts, sketch.top(100)
    found = [e for e in listed[: workload.judged] if e.key in workload.elephants]
    f2 = sketch.f2()
    return Score(
        len(found) / workload.judged if workload.judged else np.nan,
        statistics.fmean([abs(e.estimate / counts[e.key] - 1) for e in found] or [np.nan]),
        np.nan if f2 is None else abs(f2 / workload.moment(2) - 1),
        statistics.fmean([e.lower <= counts[e.key] <= e.upper for e in listed] or [np.nan]),
        sketch.state_changes / len(workload.flows),
    )


def summarise(scores: list[Score]) -> Score:
    """Medians, but the mean for coverage, which is a frequency."""
    medians = Score(*np.median(scores, axis=0))
    return medians._replace(coverage=statistics.fmean(s.coverage for s in scores))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithms", nargs="*", default=DEFAULT_ALGORITHMS)
    parser.add_argument("--workloads", nargs="+", default=list(workloads.WORKLOADS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--packets", type=int, default=workloads.PACKETS)
    arguments = parser.parse_args()
    first_seed = int(np.random.default_rng().integers(2**32))
    print(f"Seeds from {first_seed}.")
    rows = [["algorithm", "workload", "recall", "error", "F2 error", "coverage", "state changes"]]
    for name in arguments.workloads:
        scores: dict[str, list[Score]] = {choice: [] for choice in arguments.algorithms}
        for seed in range(first_seed, first_seed + arguments.seeds):
            workload = workloads.generate(name, seed, arguments.packets)
            for choice, results in scores.items():
                algorithm, _, memory = choice.partition(":")
                sketch = catalogue.load(algorithm)(memory or None, seed=seed)
                results.append(score(sketch, workload))
        for choice, results in scores.items():
            recall, *shares = summarise(results)
            cells = [choice, name, f"{recall:.2f}", *(f"{share:.2%}" for share in shares)]
            rows.append(["-" if "nan" in cell else cell for cell in cells])
    print_table("Accuracy", rows)


if __name__ == "__main__":
    main()
