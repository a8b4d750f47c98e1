# Every target builds the environment it needs. Another Python: make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# CUDA's compiler lies off the environment's path, or every other run of JAX would look for a card.
CUDA := $(VENV)/cuda-compiler
LOWEST := .venv-lowest

.PHONY: demo test smoke lowest lint gpu bench calibration reference

demo: $(VENV)/.base
	$(BIN)/jaxapc demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --maxprocesses 8 $(ARGS)

smoke: $(VENV)/.base
	$(BIN)/python -m tests.platforms.smoke

# The lowest versions that pyproject.toml allows. They have wheels for Python 3.11.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z0-9-]*\)>=\([^"]*\)",.*/\1==\2/p' pyproject.toml > $(LOWEST)/versions.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/versions.txt --editable .
	$(LOWEST)/bin/python -m tests.platforms.smoke

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

gpu: $(CUDA)/.installed
	JAX_PLATFORMS=cpu JAX_ENABLE_COMPILATION_CACHE=false \
	    PYTHONPATH=$(CUDA)$${PYTHONPATH:+:$$PYTHONPATH} $(BIN)/python -m benchmarks.gpu

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

calibration: $(VENV)/.base
	$(BIN)/python -m benchmarks.calibration $(ARGS)

reference: $(VENV)/.base
	$(BIN)/python -m tests.docs.reference

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ $(VENV)/.base

$(CUDA)/.installed: benchmarks/gpu/requirements.txt $(VENV)/.base
	rm -rf $(CUDA)
	JAX_VERSION=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') \
	    $(BIN)/python -m pip install --quiet --no-deps --target $(CUDA) --requirement $<
	touch $@
