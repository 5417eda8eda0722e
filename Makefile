PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt

.PHONY: install demo test test-slow test-all lint bench reference clean-kernels

install: .venv/installed
	@echo "dmactl is installed. To put it on your PATH, type: . .venv/bin/activate"

demo: .venv/installed
	$(BIN)/dmactl demo

test: SELECTED := not slow
test-slow: SELECTED := slow

# Modules are compiled once here, not in each of the tests' many processes. Tests often wait for
# those, so three at a time pay even on two cores. A file stays on one worker, with its daemons.
test test-slow test-all: .venv/installed-extras
	$(BIN)/python -m compileall -q dmactl calibration drivers fileio simulator benchmarks tools
	$(BIN)/python -m pytest -n 3 --dist loadfile --no-loadscope-reorder -m "$(SELECTED)" $(PYTEST_ARGS)

lint: .venv/installed-extras
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed-extras
	$(BIN)/python -m benchmarks.solver $(BENCH_ARGS)

reference: .venv/installed
	$(BIN)/python -m tools.write_reference
	$(BIN)/python -m tools.public_surface

clean-kernels:
	rm -rf dmactl/beamforming/kernels/__pycache__

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dmactl needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing dmactl and its libraries into .venv. This takes a few minutes."
	$(INSTALL) -e .
	@touch $@

.venv/installed-extras: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing dmactl and its test tools into .venv. This takes a few minutes."
	$(INSTALL) --quiet -e '.[cluster,test]'
	@touch $@ .venv/installed
