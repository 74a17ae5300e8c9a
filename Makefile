PYTHON ?= python3
VENV ?= .venv
PORT ?= 8000
WORKERS ?= auto
BIN := $(VENV)/bin

# A file stays with one worker, since its tests share servers and may build on each other.
PYTEST := $(BIN)/python -m pytest --numprocesses $(WORKERS) --dist loadfile --durations 20
PIP := $(BIN)/python -m pip install --no-compile
# UV is the path of uv, which installs the same in a fraction of the time.
INSTALL := $(if $(UV),$(UV) pip install --python $(BIN)/python,$(PIP)) --quiet $(if $(DJANGO),"django~=$(DJANGO)")

# The tests start many processes, and each would compile Django again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all test-repeats docs lint bench bench-client bench-fast-paths bench-paths bench-rules bench-tracking

demo: $(VENV)/installed
	$(BIN)/python manage.py demo --port $(PORT)

test: $(VENV)/companions
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/companions
	$(PYTEST) -m slow $(ARGS)

test-all: $(VENV)/companions
	$(PYTEST) $(ARGS)

test-repeats:
	.ci/repeats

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

bench-client: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks.client

bench-fast-paths: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks.fast_paths

bench-paths: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks.paths

bench-rules: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks.rules

bench-tracking: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks.tracking

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable ".[dev]"
	touch $@

$(VENV)/companions: $(VENV)/installed
	$(INSTALL) --editable ".[dev,companions]"
	touch $@

node_modules/.package-lock.json: package.json package-lock.json
	npm ci --ignore-scripts --no-audit --no-fund --prefer-offline --loglevel error

$(VENV)/docs: $(VENV)/installed
	$(INSTALL) --editable ".[dev,docs]"
	touch $@
