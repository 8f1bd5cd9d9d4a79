"""The published accuracy, at full length: medians over five seeds."""

import pytest

from benchmarks import accuracy, workloads
from flowsketch import catalogue

# For each algorithm: its memory, its F2 error, and on each workload its recall and error.
PROMISED = {
    "count_sketch": (
        "256KiB",
        0.02,
        {"zipf": (0.99, 0.001), "flood": (1, 0.002), "faint": (1, 0.01), "burst": (1, 0.001)},
    ),
}


@pytest.fixture(scope="module", params=["zipf", "flood", "faint", "burst", "uniform"])
def measured(request):
    scores = {algorithm: [] for algorithm in PROMISED}
    for seed in range(5):
        workload = workloads.generate(request.param, seed)
        for algorithm, (memory, *_) in PROMISED.items():
            sketch = catalogue.load(algorithm)(memory, seed=seed)
            scores[algorithm].append(accuracy.score(sketch, workload))
    return request.param, {name: accuracy.summarise(each) for name, each in scores.items()}


@pytest.mark.parametrize("algorithm", PROMISED)
def test_meets_its_figures(measured, algorithm):
    workload, scores = measured
    _, f2_error, rows = PROMISED[algorithm]
    score = scores[algorithm]
    assert score.f2_error <= f2_error
    assert score.coverage >= catalogue.load(algorithm).confidence
    if workload in rows:
        assert score.recall >= rows[workload][0]
        assert score.error <= rows[workload][1]
