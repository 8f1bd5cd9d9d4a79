# Each target does its own set-up, in .venv. It needs Python 3.11 with venv, and a C compiler.

PYTHON ?= python3
BIN := .venv/bin
COMPILED := $(shell find daemon sketches -name '*.pyx' -o -name '*.pxd' -o -name '*.h')

.PHONY: demo test lint format dashboards bench deb boot-test clean

demo: .venv/.built
	@$(BIN)/elephantd demo

test: .venv/.built lint
	$(BIN)/pytest

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/cython-lint daemon sketches
	$(BIN)/mypy

format: .venv/.installed
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

dashboards: .venv/.installed
	$(BIN)/python deploy/grafana/generate.py

# Needs root, and Debian's chromium-driver, nfdump, tcpdump and time.
bench: .venv/.built
	$(BIN)/pip install --quiet --requirement requirements-bench.txt
	$(BIN)/python -m benchmarks.files
	$(BIN)/python -m benchmarks.live
	$(BIN)/python -m benchmarks.updates
	$(BIN)/python -m benchmarks.fleet
	$(BIN)/python -m benchmarks.catalogue
	$(BIN)/python -m benchmarks.pages

deb:
	deploy/debian/build

# Boots the package under a real systemd, in qemu. Needs root, debootstrap and qemu-system-x86.
boot-test: deb
	deploy/debian/boot-test dist/elephantd_*.deb

clean:
	rm -rf .venv build dist daemon/*.egg-info
	find daemon sketches -name '*.so' -delete

.venv/.installed: pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement requirements-dev.txt
	$(BIN)/pip install --quiet --no-build-isolation --editable .
	touch $@

.venv/.built: .venv/.installed setup.py $(COMPILED)
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@
