PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
AS_ROOT = $(if $(filter 0,$(shell id -u)),,sudo) env DEBIAN_FRONTEND=noninteractive

.PHONY: setup demo paper openfoam test quick check

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/python experiments/demo.py --out runs/demo

paper: $(READY)
	$(BIN)/python experiments/paper.py --out runs/paper

openfoam: $(READY)
	command -v simpleFoam >/dev/null || { $(AS_ROOT) apt-get update -qq && $(AS_ROOT) apt-get install -y --no-install-recommends openfoam; }
	$(BIN)/mgenkf calibrate experiments/openfoam/cavity.yaml --out runs/openfoam --overwrite

test: $(READY)
	$(BIN)/pytest -rfEs --dist worksteal --numprocesses auto --maxprocesses 4

quick: $(READY)
	$(BIN)/pytest -m 'not slow' --dist worksteal --numprocesses auto --maxprocesses 4

check: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
