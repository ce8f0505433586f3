# Each target does its own set-up. Examples: `make run ARGS="--port 8000"`, `make test ARGS=tests/api`, and
# `make test ALL=1`, which adds the slow suites.
PYTHON ?= python3
BIN := .venv/bin
# Most installed modules are never imported, so Python compiles and caches the others as they are needed.
QUICKLY := --quiet --disable-pip-version-check --no-compile
# Without the flag, pip before 23.1 makes a link that cannot follow the renamed folders in setup.py.
INSTALL := $(BIN)/pip install $(QUICKLY) --use-pep517 --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run shop test agents floors model lint bench

run: .venv/installed
	@$(BIN)/turnwire serve $(ARGS)

shop: .venv/installed-shop
	@$(BIN)/flask --app examples/shop init
	@$(BIN)/flask --app examples/shop run $(ARGS)

test: agents
	tests/isolated $(BIN)/pytest -n auto $(if $(ALL),,-m "not slow") $(ARGS)

agents: .venv/installed-test
	$(BIN)/python -m tests.support.install $(if $(ALL),all,claude)

floors: .venv/floors/installed

model: .venv/installed-test
	$(BIN)/python -m tests.support.llama

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	tests/typecheck

bench: .venv/installed-test
	$(BIN)/python -m tests.support.install claude codex opencode
	$(BIN)/python -m tests.bench.against_litellm
	tests/isolated $(BIN)/python -m tests.bench $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg setup.py | $(BIN)/pip
	$(INSTALL) .
	@touch $@

.venv/installed-%: setup.cfg setup.py | $(BIN)/pip
	$(INSTALL) '.[$*]'
	@touch $@

# A second environment, with every direct dependency at its lowest version. Tests cannot reach the network.
.venv/floors/installed: setup.cfg setup.py | $(BIN)/pip
	$(BIN)/python -m venv --clear --without-pip $(@D)
	$(BIN)/python -m tests.support.floors > $(@D)/pins.txt
	$(BIN)/pip --python $(@D)/bin/python install $(QUICKLY) --requirement $(@D)/pins.txt --editable .
	@touch $@
