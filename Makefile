PYTHON ?= python3
BIN := .venv/bin

# The tests run in two processes, where further threads only compete.
test test-long test-oldest: export OMP_NUM_THREADS = 1
test test-long test-oldest: export OPENBLAS_NUM_THREADS = 1
test test-long test-oldest: export RAYON_NUM_THREADS = 1

.PHONY: example test test-long test-oldest check benchmark

example: .venv/core
	$(BIN)/python examples/newsvendor.py

test: .venv/dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-long: .venv/dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m long

# The lowest versions that pyproject.toml allows, laid over the environment.
OLDEST := cvxpy==1.9.4 numpy==2.0.2 scipy==1.16.0 clarabel==0.10.0 scs==3.2.7 highspy==1.14.0 \
	narwhals==2.0.0

test-oldest: .venv/dev
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target .venv/oldest $(OLDEST)
	PYTHONPATH=$(CURDIR)/.venv/oldest $(BIN)/python -m pytest -n 2

check: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/benchmark
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/dev .venv/benchmark: .venv/%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
