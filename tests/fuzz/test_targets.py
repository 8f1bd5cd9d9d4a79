"""The fuzz targets, on their seeds and on every input that has ever made one fail."""

import gzip
from pathlib import Path

import pytest

from tests.fuzz.seeds import SEEDS
from tests.fuzz.targets import TARGETS, laid_bare

FAULTS = sorted(Path(__file__).with_name("faults").glob("*.gz"))


@pytest.mark.parametrize("name", TARGETS)
def test_seeds_are_taken_and_their_halves_raise_nothing(name):
    with laid_bare():
        for seed in SEEDS[name]():
            assert TARGETS[name](seed)
            TARGETS[name](seed[: len(seed) // 2])


@pytest.mark.parametrize("fault", FAULTS, ids=lambda path: path.stem)
def test_what_once_failed_has_the_verdict_in_its_name(fault):
    target, *_, verdict = fault.stem.split("-")
    data = gzip.decompress(fault.read_bytes())
    with laid_bare():
        assert TARGETS[target](data) == (verdict == "taken")
