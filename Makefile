PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# For `make bench`: TUT Acoustic Scenes 2016, and options such as `--logmel log2`.
TUT ?= out/tut2016
TUT_OPTIONS ?= --logmel log2

.PHONY: demo test lint bench

demo: $(VENV)/base.installed
	$(BIN)/acoustic-rot demo

test: $(VENV)/dev.installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/bench.installed | $(TUT)
	$(BIN)/python -m benchmarks.peers $(TUT) $(TUT_OPTIONS)

$(TUT): | $(VENV)/bench.installed
	@test -f ../shared/data/tut2016/unpack.py || { \
		echo "Run 'acoustic-rot fetch tut2016 DIR', then 'make bench TUT=DIR'." >&2; exit 1; }
	$(BIN)/python ../shared/data/tut2016/unpack.py $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
		echo "Python 3.11 or later is needed; name one, as in 'make demo PYTHON=python3.12'." >&2; \
		exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	@touch $@
