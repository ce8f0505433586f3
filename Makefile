# Each target does its own set-up. `make run ARGS="--port 8000"`, `make test ARGS=tests/api`.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint bench

run: .venv/installed
	@$(BIN)/turnwire serve $(ARGS)

test: .venv/installed-test
	$(BIN)/python -m tests.support.install claude
	tests/isolated $(BIN)/pytest $(ARGS)

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	tests/typecheck

bench: .venv/installed-test
	$(BIN)/python -m tests.support.install claude
	tests/isolated $(BIN)/python -m tests.bench $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg setup.py | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-%: setup.cfg setup.py | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
