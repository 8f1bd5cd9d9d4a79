"""Compiles the per-packet loops. Everything else about the build is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

ROOTS = ["daemon", "sketches"]

# No fused multiply-add and no undefined overflow: every CPU computes the same cells.
FLAGS = ["-g0", "-ffp-contract=off", "-fno-math-errno", "-fwrapv", "-fno-strict-aliasing"]
if "-O" not in os.environ.get("CFLAGS", ""):
    FLAGS.append("-O3")

extensions = [
    Extension(
        ".".join(source.relative_to(root).with_suffix("").parts),
        [str(source)],
        include_dirs=ROOTS,
        extra_compile_args=FLAGS,
        libraries=["m"],
    )
    for root in ROOTS
    for source in sorted(Path(root).rglob("*.pyx"))
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        include_path=ROOTS,
        compiler_directives={
            "language_level": 3,
            "auto_pickle": False,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
