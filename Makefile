PYTHON ?= python3
OUT ?= out
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test lint bench

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --compile --editable ".[dev]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/smst-jax demo --out "$(OUT)"

# Tests of one file share compiled programs, so each file stays in one worker.
# Idle BLAS threads spin, and would starve the other workers.
test: $(INSTALLED)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks $(ONLY)
