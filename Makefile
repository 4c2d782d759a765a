# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# XLA's GPU compiler takes 570 MB and changes JAX's default device, so it lives apart.
GPU_VENV ?= $(VENV)-gpu
HAS_GPU = $(shell nvidia-smi >/dev/null 2>&1 && echo yes)

.PHONY: demo test test-slow test-internals test-arithmetic test-core test-plain test-gpu test-aborts lint docs bench pictures
.PRECIOUS: $(VENV)/installed-%

demo: $(VENV)/installed-demo
	$(BIN)/python examples/demo.py

# These are left to test-plain.
PLAIN := docs examples kernel surroundings
QUICKLY_COMPILED := $(BIN)/python -m pytest -q -n 2 --ignore=tests/gpu $(PLAIN:%=--ignore=tests/test_%.py)
test: $(VENV)/installed-test
	$(QUICKLY_COMPILED) -m "not slow" $(ARGS)

test-slow: test-arithmetic test-internals

# The slow tests of what leans on JAX's internals. The others are about arithmetic.
INTERNALS := batching checkpoints checkpoints_0_3 checkpoints_0_4 data_parallel derivatives devices eager inputs reuse threads
test-internals: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 -m slow $(INTERNALS:%=tests/test_%.py) $(ARGS)

test-arithmetic: $(VENV)/installed-test
	$(QUICKLY_COMPILED) -m slow $(INTERNALS:%=--ignore=tests/test_%.py) $(ARGS)

# The searches, solvers and transformations, without Flax, Equinox or Orbax.
CORE := batching conformance derivatives devices kernel optax search trigonometry
test-core: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 $(CORE:%=tests/test_%.py)

# As a user's program is compiled: with no XLA flag, no patch and one device.
test-plain: $(VENV)/installed-test
	JAXWOLFE_TEST_PLAIN=1 $(BIN)/python -m pytest -q -n 2 $(PLAIN:%=tests/test_%.py) $(ARGS)

# Compiles for an A100 that need not be there. With a real GPU, it also runs the core tests on it.
test-gpu: $(GPU_VENV)/installed-bench
	JAXWOLFE_TEST_PLAIN=1 JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python -m pytest -q -n 2 tests/gpu $(ARGS)
	$(if $(HAS_GPU),$(GPU_VENV)/bin/python -m benchmarks.accelerator)

test-aborts: $(VENV)/installed-test
	$(BIN)/python -m tests.surroundings $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxwolfe

docs: $(VENV)/installed-docs
	$(BIN)/python -m mkdocs build --strict

ifeq ($(filter gpu,$(ARGS)),)
bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)
else
bench: $(GPU_VENV)/installed-bench
	$(if $(HAS_GPU),,JAX_PLATFORMS=cpu) $(GPU_VENV)/bin/python -m benchmarks $(ARGS)
endif

pictures: $(VENV)/installed-test
	$(BIN)/python examples/wolfe_pictures.py
	$(BIN)/python -m docs.draw

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# JAX must have the plugin's version, and the plugin may come out later. So the plugin goes first.
# A real GPU also needs CUDA's libraries.
$(GPU_VENV)/installed-bench: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet nvidia-cuda-nvcc-cu12 \
		"jax-cuda12-plugin$(if $(HAS_GPU),[with-cuda])"
	version=$$($(GPU_VENV)/bin/python -m pip show jax-cuda12-plugin | sed -n "s/^Version: //p"); \
	$(GPU_VENV)/bin/python -m pip install --quiet --editable ".[bench,test]" \
		"jax==$$version" "jaxlib==$$version"
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
