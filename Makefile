PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/fdbf-train experiment=demo
	$(BIN)/fdbf evaluate runs/demo/model.fdbf
	$(BIN)/fdbf design runs/demo/model.fdbf --theta 20 --phi 40 --p-max -12

test: lint
	$(BIN)/fdbf compile
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[train,cluster,serve,bench,dev]"
	touch $@
