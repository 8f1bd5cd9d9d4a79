"""python -m tests.fuzz TARGET CORPUS [libFuzzer's options]. `make fuzz` sets it all up."""

import logging
import random
import sys
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["elephantd", "flowsketch"]):
    from tests.fuzz.forgery import forge
    from tests.fuzz.seeds import SEEDS
    from tests.fuzz.targets import TARGETS, laid_bare


def mutate(data, most, seed):
    return (seed % 2 and forge(data, random.Random(seed))) or atheris.Mutate(data, most)


name, corpus = sys.argv.pop(1), Path(sys.argv[1])
logging.disable()
warnings.simplefilter("error", RuntimeWarning)
with laid_bare():
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(SEEDS[name]()):
        (corpus / f"seed-{number}").write_bytes(seed)
    atheris.Setup(sys.argv, TARGETS[name], custom_mutator=mutate if name == "sketches" else None)
    atheris.Fuzz()
