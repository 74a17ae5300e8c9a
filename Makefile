PYTHON ?= python3
VENV ?= .venv
PORT ?= 8000
BIN := $(VENV)/bin

# The tests start many processes, and each would compile Django again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench bench-tracking

demo: $(VENV)/installed
	$(BIN)/python manage.py demo --port $(PORT)

test: $(VENV)/installed
	$(BIN)/python -m pytest $(ARGS)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks $(OUT)

bench-tracking: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks.tracking

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]" $(if $(DJANGO),"django~=$(DJANGO)")
	touch $@
