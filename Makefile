PYTHON ?= python3
BIN := .venv/bin
# The tests already fill every core, and further threads would only spin.
test test-slow: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-slow lint

demo: .venv/.core
	$(BIN)/cipherloop run pendulum-two-sensors --out out/pendulum

# Many tests wait for a server, so three processes keep two cores busy.
test: .venv/.test
	$(BIN)/pytest -n 3 --dist worksteal -m "not slow"

test-slow: .venv/.test
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow
	$(BIN)/pytest -n auto --maxprocesses 4 -m "hypothesis and not slow" --hypothesis-profile deep

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/.core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.test .venv/.lint: .venv/.%: .venv/.core
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
