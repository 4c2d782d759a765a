# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-core lint bench bench-cutest pictures
.PRECIOUS: $(VENV)/installed-%

demo: $(VENV)/installed-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest -q -n 2

# The searches, solvers and transformations, without Flax, Equinox or Orbax.
CORE := batching conformance derivatives devices kernel optax search trigonometry
test-core: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 $(CORE:%=tests/test_%.py)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxwolfe

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

bench-cutest: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.cutest $(ARGS)

pictures: $(VENV)/installed-plot
	$(BIN)/python examples/wolfe_pictures.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
