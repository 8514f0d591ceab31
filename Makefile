PYTHON ?= python3
OUT ?= out
VENV ?= .venv
EXTRAS ?= dev,docs
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

# The tests and the notebooks solve the same models, so they share compiled programs.
CACHE := SMST_JAX_CACHE="$(CURDIR)/.programs_cache" \
	JAX_COMPILATION_CACHE_DIR="$(CURDIR)/.xla_cache" JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.05

.PHONY: demo paper test test-all lint manual notebooks install-check bench stress gpu

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --compile --editable ".[$(EXTRAS)]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/smst-jax demo --out "$(OUT)"

paper: $(INSTALLED)
	$(BIN)/smst-jax paper --out "$(OUT)/paper"

# Tests of one file share compiled programs, so each file stays in one worker.
# Idle BLAS threads spin, and would starve the other workers.
PYTEST := $(CACHE) OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile

test: $(INSTALLED)
	$(PYTEST) -m quick

test-all: test
	$(PYTEST) -m "not quick"

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

manual: $(INSTALLED)
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict --site-dir "$(OUT)/manual"

# With WRITE=1 the notebooks keep their new outputs.
notebooks: $(INSTALLED)
	$(CACHE) OPENBLAS_NUM_THREADS=1 $(BIN)/python tools/notebooks.py $(if $(WRITE),--write) notebooks/*.ipynb

install-check: $(INSTALLED)
	tools/install-check $(BIN)/python

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks $(ONLY)

stress: $(INSTALLED)
	$(CACHE) OPENBLAS_NUM_THREADS=1 $(BIN)/python -m stress $(ONLY)

# For a machine with an NVIDIA GPU. The tests' workers must share its memory.
gpu:
	$(MAKE) VENV=.venv-gpu EXTRAS=dev,cuda .venv-gpu/.installed
	JAX_PLATFORMS=cuda,cpu .venv-gpu/bin/python -c "import jax; print(jax.devices('gpu'))"
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(MAKE) VENV=.venv-gpu EXTRAS=dev,cuda test
	.venv-gpu/bin/python -m benchmarks.gpu
