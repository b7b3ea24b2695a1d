PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmarks

.venv/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable ".[dev]"
	touch $@

demo: .venv/.installed
	$(BIN)/mnar demo

test: .venv/.installed
	$(BIN)/pytest -q -n 2 --dist worksteal $(PYTEST_ARGS)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/.installed
	for name in speed scaling million ingest rerun; do $(BIN)/python benchmarks/$$name.py || exit; done
