PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup demo paper test check

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/python experiments/demo.py --out runs/demo

paper: $(READY)
	$(BIN)/python experiments/paper.py --out runs/paper

test: $(READY)
	$(BIN)/pytest --numprocesses auto --maxprocesses 4

check: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
