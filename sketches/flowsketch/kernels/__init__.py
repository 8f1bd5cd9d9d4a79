"""The loops that run once per update. Each works on tables that its sketch owns.

On x86-64 the hottest modules are compiled again for AVX2 and for AVX-512, and the directory of the
best build that the CPU can run goes first on this package's path. All builds come from one source
and give the same results. FLOWSKETCH_VECTORS=avx2 or =portable chooses a lesser one. Other CPUs'
vectors, such as NEON, are part of their baseline.
"""

import os

from flowsketch.kernels.cpu import builds

BUILD = os.environ.get("FLOWSKETCH_VECTORS", "")
if BUILD not in builds():
    BUILD = builds()[0]
if BUILD != "portable":
    __path__.insert(0, f"{__path__[0]}/{BUILD}")
