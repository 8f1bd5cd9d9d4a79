import sys

from flowsketch.kernels.cpu import builds
from tests.support.tools import run

SCRIPT = """
import hashlib, numpy, flowsketch.kernels
from flowsketch import catalogue
digest = hashlib.sha256()
keys = numpy.random.default_rng(1).zipf(1.2, 50_000) * numpy.array([1, -1] * 25_000)
for kind in map(catalogue.load, catalogue.SKETCHES):
    if not kind.any_key:
        continue
    sketch = kind(seed=1, key_size=16)
    sketch.update_many(keys, keys % 5 if kind.weighted else None)
    sketch.update_many(keys[:5000].astype("S12"))
    digest.update(sketch.to_bytes())
print(flowsketch.kernels.BUILD, digest.hexdigest())
"""


def test_every_build_that_this_cpu_can_run_gives_the_same_bytes():
    outputs = [
        run("env", f"FLOWSKETCH_VECTORS={build}", sys.executable, "-c", SCRIPT).stdout.split()
        for build in builds()
    ]
    assert [build for build, _ in outputs] == builds()
    assert len({digest for _, digest in outputs}) == 1
