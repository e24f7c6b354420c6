PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo install test lint docs benchmarks stored-help

demo: install
	$(BIN)/python train.py --config configs/quickstart.yaml

install: .venv/installed

test: lint docs
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

stored-help: install
	COLUMNS=100 $(BIN)/python train.py --print_config --help > inclusive_vi/cli/help.txt

benchmarks: .venv/installed-benchmarks
	$(BIN)/python -m benchmarks --quick

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@ .venv/installed
