PYTHON ?= python3
BIN := .venv/bin
MARKED := not slow

DEMOS := $(filter-out %/problems.py,$(wildcard demos/*/*.py))

# Many tests start a new Python, which without bytecode spends seconds on its imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo demos test test-all lint wheel bench

demo: .venv/.run
	$(BIN)/kermack r0 hepatitis-b

demos: .venv/.run
	@set -e; for script in $(DEMOS); do printf '\n== %s\n' $$script; $(BIN)/python $$script; done

test: .venv/.dev
	$(MAKE) -j 2 lint wheel
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal -m "$(MARKED)"

test-all:
	$(MAKE) test MARKED=

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/.dev
	tests/check_wheel.sh $(BIN)/python

bench: .venv/.bench
	$(BIN)/python tests/benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --disable-pip-version-check -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --disable-pip-version-check --no-compile -e ".[dev]"
	touch $@ .venv/.run

.venv/.bench: .venv/.dev
	$(BIN)/pip install -q --disable-pip-version-check -e ".[dev,bench]"
	touch $@
