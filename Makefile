PYTHON ?= python3
VENV ?= .venv
# The index of another build of torch, such as an older driver needs. docs/deployment.md lists them.
TORCH_INDEX_URL ?=
STUDY ?= quickstart
# A command to run the study or the tests through, such as a network sandbox.
WRAP ?=
BIN := $(abspath $(VENV))/bin
# Python compiles the modules that it imports. Compiling all the others too would double the install.
INSTALL := $(BIN)/pip install --quiet --no-compile
# No test needs its files to outlast a power cut, so skip the waits for the disk where this is installed.
NO_SYNC := $(shell command -v eatmydata)
PYTEST = $(WRAP) $(NO_SYNC) $(BIN)/pytest --numprocesses 2 --dist loadgroup

.PHONY: setup study test test-quick test-cluster test-deploy test-gpu bench-gpu lint docs ui always

setup: $(VENV)/.ready

$(VENV)/.made: always
	@sh infra/venv.sh '$(PYTHON)' '$(VENV)' '$(TORCH_INDEX_URL)'

# What running needs. VENV/.made has the index of torch that was last named, unless that has failed.
$(VENV)/.installed: pyproject.toml $(VENV)/.made
	$(INSTALL) $$(sed 's/^/--index-url=/' $(VENV)/.made) torch==2.13.0 || { rm $(VENV)/.made; false; }
	$(INSTALL) --editable .
	touch $@

# And the development tools.
$(VENV)/.ready: $(VENV)/.installed
	$(INSTALL) --editable '.[dev]'
	touch $@

study: $(VENV)/.installed
	$(WRAP) $(BIN)/hbf run $(STUDY)
	@echo "To have the hbf command: source $(VENV)/bin/activate"

test: setup
	$(PYTEST) -m 'not cluster' $(ARGS)

test-quick: setup
	$(PYTEST) -m 'not slow' $(ARGS)

# Whole studies on Ray, through faults and on several nodes.
test-cluster: setup
	$(PYTEST) -m cluster tests/pipeline/cluster $(ARGS)

# On a real Slurm and on separate hosts, all made on this machine. It needs root, and the cores to itself.
test-deploy: setup
	$(WRAP) $(BIN)/pytest --numprocesses 2 --dist loadfile -rs tests/deploy $(ARGS)

# A missing GPU fails here, where `make test` skips.
test-gpu: setup
	HBF_REQUIRE_GPU=1 $(WRAP) $(BIN)/pytest -m gpu tests/device $(ARGS)

# The step, the packing and the quickstart, on the GPU and on the CPU.
bench-gpu: $(VENV)/.installed
	$(WRAP) $(BIN)/python -m benchmarks.gpu $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# RUNS names run folders whose tables replace those in docs/data.
docs: setup
	$(BIN)/python -m docs.rebuild $(RUNS)

ui: $(VENV)/.installed
	$(BIN)/hbf ui
