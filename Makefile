PYTHON ?= python3
VENV ?= .venv
PORT ?= 8000
BIN := $(VENV)/bin

# The tests start many processes, and each would compile Django again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all docs lint bench bench-fast-paths bench-paths bench-tracking

demo: $(VENV)/installed
	$(BIN)/python manage.py demo --port $(PORT)

test: $(VENV)/companions
	$(BIN)/python -m pytest -m "not slow" --numprocesses auto $(ARGS)

test-slow: $(VENV)/companions
	$(BIN)/python -m pytest -m slow $(ARGS)

test-all: $(VENV)/companions
	$(BIN)/python -m pytest $(ARGS)

docs: $(VENV)/docs
	$(BIN)/mkdocs build --strict

lint: $(VENV)/companions node_modules/.package-lock.json
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	npm run --silent lint

bench: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks $(OUT)

bench-fast-paths: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks.fast_paths

bench-paths: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks.paths

bench-tracking: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks.tracking

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]" $(if $(DJANGO),"django~=$(DJANGO)")
	touch $@

$(VENV)/companions: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev,companions]" $(if $(DJANGO),"django~=$(DJANGO)")
	touch $@

node_modules/.package-lock.json: package.json package-lock.json
	npm ci --ignore-scripts --no-audit --no-fund --prefer-offline --loglevel error

$(VENV)/docs: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev,docs]" $(if $(DJANGO),"django~=$(DJANGO)")
	touch $@
