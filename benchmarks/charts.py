"""Draws the manual's charts into docs/images. Needs matplotlib."""

from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np

from benchmarks import accuracy, workloads
from flowsketch import catalogue

IMAGES = Path(__file__).parents[1] / "docs" / "images"
ALGORITHMS = ("count_sketch", "bptree", "sample_and_hold")
MEMORIES = [2**power for power in range(4, 11)]  # KiB
LENGTHS = [10**power for power in range(4, 9)]


def error_against_memory() -> plt.Figure:
    figure, axes = plt.subplots(2, 2, figsize=(8, 5.5), sharex=True, sharey="row", layout="tight")
    for (recall, error), name in zip(axes.T, ("zipf", "faint"), strict=True):
        streams = [workloads.generate(name, seed) for seed in range(5)]
        for algorithm in ALGORITHMS:
            kind = catalogue.load(algorithm)
            scores = [
                accuracy.summarise(
                    [accuracy.score(kind(1024 * size, seed=n), w) for n, w in enumerate(streams)]
                )
                for size in MEMORIES
            ]
            recall.plot(MEMORIES, [score.recall for score in scores], "o-", label=algorithm)
            error.plot(MEMORIES, [100 * score.error for score in scores], "o-")
        recall.set(title=f"{name}: top {streams[0].judged}", ylim=(0, 1.05))
        error.set_xscale("log", base=2)
        error.set_yscale("symlog", linthresh=0.1)
        error.set_xticks(MEMORIES, map(str, MEMORIES))
        error.set_yticks([0, 0.1, 1, 10, 100], ["0", "0.1%", "1%", "10%", "100%"])
        error.set_xlabel("memory, KiB")
    axes[0, 0].set_ylabel("recall")
    axes[1, 0].set_ylabel("mean error of those found")
    axes[0, 0].legend(frameon=False)
    return figure


def changes_against_length() -> plt.Figure:
    figure, axes = plt.subplots(figsize=(8, 3.6), layout="tight")
    for algorithm, style in zip(ALGORITHMS, ("o-", "x--", "o-"), strict=False):
        kind = catalogue.load(algorithm)
        changes = [workloads.flood_changes(kind(seed=1), length) for length in LENGTHS]
        exponent = np.polyfit(np.log(LENGTHS[1:]), np.log(changes[1:]), 1)[0]
        axes.loglog(LENGTHS, changes, style, label=f"{algorithm}: exponent {exponent:.2f}")
    axes.set(xlabel="packets of flood", ylabel="state changes")
    axes.legend(frameon=False)
    return figure


def main() -> None:
    mpl.rcParams.update({"svg.hashsalt": "", "svg.fonttype": "none", "axes.grid": True})
    mpl.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "grid.alpha": 0.3})
    IMAGES.mkdir(exist_ok=True)
    for draw in (error_against_memory, changes_against_length):
        name = draw.__name__.replace("_", "-")
        draw().savefig(IMAGES / f"{name}.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
