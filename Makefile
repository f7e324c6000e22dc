# Each target builds the environment that it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The tests of one file share their compilations, so they stay in one process.
PYTEST = $(BIN)/pytest -n 2 --dist loadfile

.PHONY: demo docs test test-all test-gpu lint

demo: $(VENV)/.base
	$(BIN)/udke demo --overwrite

# It runs the tutorials, and fails on any warning.
docs: $(VENV)/.docs
	$(BIN)/python docs/reference.py
	$(BIN)/sphinx-build --fail-on-warning --nitpicky --quiet --doctree-dir build/doctrees docs build/site

test: $(VENV)/.dev
	$(PYTEST) -m 'not long'

test-all: $(VENV)/.dev
	$(PYTEST)

# On whatever device JAX finds. Install its extra first, as in: .venv/bin/pip install '.[cuda13]'
test-gpu: $(VENV)/.dev
	JAX_PLATFORMS= $(PYTEST) -m 'not long and not cpu' tests/degradation tests/solvers tests/operators tests/model

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[train,docs]'
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[train,page,dev]'
	touch $@
