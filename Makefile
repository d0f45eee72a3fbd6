PYTHON ?= python3
VENV ?= .venv
# A pip requirement; for example TORCH=torch==2.9.1 picks that release.
TORCH ?= torch>=2.9
OUT ?= runs/gpu-report
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml CMakeLists.txt tools/build_backend.py $(shell find twrc_torch/kernels/csrc -type f)
# Installs what some extras need. Naming them to pip as ".[extra]" would compile the kernels again.
install_extras = $(BIN)/python tools/list_extras.py $(1) | $(BIN)/pip install "$(TORCH)" -r /dev/stdin

.PHONY: run install test test-slow gpu-report lint benchmark docs keywords

run: install
	$(BIN)/twrc ber $(ARGS)

install: $(VENV)/installed

test: $(VENV)/installed-tools
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal $(ARGS)

test-slow: $(VENV)/installed-slow
	$(BIN)/pytest -m slow $(ARGS)
ifndef ARGS
	$(MAKE) test ARGS="--on mock"
	$(BIN)/pytest -m slow --on mock tests/test_examples.py
endif

# It uses $(PYTHON) and its packages as they are, and needs no network.
gpu-report:
	$(PYTHON) tools/gpu_report.py $(OUT)

lint: $(VENV)/installed-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-tools
	$(BIN)/sphinx-build --fail-on-warning --keep-going -q -c docs . build/docs
	@echo "open build/docs/index.html"

keywords: $(VENV)/installed-tools
	$(BIN)/python tools/write_keywords.py
	$(BIN)/ruff format twrc_torch/link/keywords.py

benchmark: install
	$(call install_extras,benchmark test)
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/chains.py
	$(BIN)/python benchmarks/loop.py
	$(BIN)/python benchmarks/gradients.py
	$(BIN)/python benchmarks/ldpc_speed.py
	$(BIN)/python benchmarks/constellations.py speed
	$(BIN)/python benchmarks/memory_fading.py speed
	$(BIN)/python benchmarks/unaligned.py speed
	$(BIN)/python benchmarks/own_parts.py
	$(BIN)/python benchmarks/recordings.py speed
	$(BIN)/python benchmarks/recordings.py busy
	$(BIN)/python benchmarks/memory.py
	$(BIN)/python benchmarks/overheads.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install "$(TORCH)" -e .
	touch $@

$(VENV)/installed-tools: $(VENV)/installed
	$(call install_extras,test lint docs)
	touch $@

$(VENV)/installed-slow: $(VENV)/installed-tools
	$(call install_extras,slow)
	touch $@
