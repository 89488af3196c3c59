PYTHON ?= python3
VENV ?= .venv
OUT ?= docs/_build
BIN := $(VENV)/bin

.PHONY: demo docs lint quick test

demo: $(VENV)/.demo
	$(BIN)/python examples/quickstart.py

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -W docs $(OUT)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick: lint
	$(BIN)/pytest -q -n auto --dist worksteal -m "not slow"

test: lint
	$(BIN)/pytest -q -n auto --dist worksteal

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[plot]"
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
