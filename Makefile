PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint wheel

demo: $(VENV)/.run
	$(BIN)/itrim demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Builds the wheel, and runs the demo from it outside the checkout, with the packages of the environment.
wheel: $(VENV)/.dev
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && python=$$(cd $(BIN) && pwd)/python && \
	"$$python" -m pip install --quiet --no-deps --target "$$folder" "$$(ls -t dist/*.whl | head -1)" && \
	cd "$$folder" && export PYTHONPATH="$$folder" && \
	"$$python" -c 'import itrim_dask, os; assert os.path.samefile(itrim_dask.__path__[0], "itrim_dask")' && \
	test -f itrim_dask/_report/page.html && "$$python" bin/itrim demo

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[test,lint]"
	touch $@ $(VENV)/.run
