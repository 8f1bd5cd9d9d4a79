"""Errors of the moment and entropy estimators at their default sizes: medians, and the worst."""

import argparse

import numpy as np

from benchmarks import workloads
from benchmarks.processes import print_table
from benchmarks.workloads import Workload
from flowsketch import EntropyEstimator, LevelSetMoment, StableMoment


def errors(workload: Workload, seed: int) -> dict[str, float]:
    """Relative for moments, and in bits for entropy."""
    found = {}
    for kind, p in [(StableMoment, 0.5), (LevelSetMoment, 1.5), (LevelSetMoment, 3)]:
        sketch = kind(p=p, seed=seed)
        sketch.update_many(workload.flows, workload.weights)
        found[f"F{p}"] = abs(sketch.estimate() / workload.moment(p) - 1)
    entropy = EntropyEstimator(seed=seed)
    entropy.update_many(workload.flows, workload.weights)
    found["entropy"] = abs(entropy.estimate() - workload.entropy())
    found["entropy, interpolated"] = abs(entropy.interpolated() - workload.entropy())
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=9)
    parser.add_argument("--workloads", nargs="+", default=["zipf", "flood", "uniform"])
    arguments = parser.parse_args()
    rows = []
    for name in arguments.workloads:
        seeds = np.random.default_rng().integers(2**32, size=arguments.seeds).tolist()
        runs = [errors(workloads.generate(name, seed), seed) for seed in seeds]
        cells = [name]
        for figure in runs[0]:
            values, form = [run[figure] for run in runs], ".1%" if figure[0] == "F" else ".2f"
            cells.append(f"{np.median(values):{form}} ({max(values):{form}})")
        rows.append(cells)
    print_table("Errors of moments and entropy", [["workload", *runs[0]], *rows])


if __name__ == "__main__":
    main()
