PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 6
BIN = $(VENV)/bin

.PHONY: demo deb test test-deb test-kernel bench bench-host lint docs clean

demo: $(VENV)/.package
	tools/need-packages demo
	PATH="$(abspath $(BIN)):$$PATH" dbus-run-session -- tools/demo demo.png

deb: $(VENV)/.package
	$(BIN)/pip install --quiet build
	rm -f dist/*.deb
	$(BIN)/python tools/make-deb $(ARGS)

# The tests mostly wait for a camera's frames, so it takes six workers to keep two cores busy.
test: $(VENV)/.tests
	tools/need-packages test
	$(BIN)/pytest --numprocesses $(WORKERS) --dist loadgroup $(ARGS)

test-deb: $(VENV)/.tests
	tools/need-packages deb
	$(BIN)/pytest tests/deb $(ARGS)

# No test of the core installs the Debian package.
test-kernel: $(VENV)/.tests
	tools/need-packages lab
	PYTHON=$(BIN)/python LAB_SECONDS=7200 LAB_DEBS=$(if $(findstring -m core,$(ARGS)),,yes) tests/lab/run python -m pytest -v tests/kernel $(ARGS)

bench: $(VENV)/.tests
	tools/need-packages lab
	PYTHON=$(BIN)/python LAB_SECONDS=3600 LAB_PACKAGES=$$(cat benchmarks/packages) tests/lab/run python -m benchmarks $(ARGS)

bench-host: $(VENV)/.tests
	tools/need-packages test
	$(BIN)/python -m benchmarks.host $(ARGS)

lint: $(VENV)/.tests
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.package
	$(BIN)/python tools/make_reference.py

clean:
	rm -rf $(VENV) build dist demo.png

$(VENV)/.package: pyproject.toml
	PYTHON=$(PYTHON) tools/need-packages python
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.tests: $(VENV)/.package
	tools/need-packages build
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@
