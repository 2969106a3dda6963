PYTHON ?= python3
BIN := .venv/bin

ifeq ($(EPIBATCH_DATA),)
ifneq ($(wildcard ../shared/data),)
export EPIBATCH_DATA := $(abspath ../shared/data)
endif
endif

.PHONY: demo test test-all lint bench

# Each set of extras is installed when it is first needed, at the tested versions.
.PRECIOUS: .venv/installed-%
.venv/installed-%: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.$(if $(filter base,$*),,[$*])'
	touch $@

demo: .venv/installed-base
	$(BIN)/epibatch run examples/sweep.toml -o out/sweep.zarr --overwrite
	$(BIN)/epibatch plot out/sweep.zarr
	@if $(BIN)/epibatch check examples/lviv.toml > /dev/null; then name=lviv; else \
		name=simulated_wave; \
		echo "Fitting a simulated wave instead. For the real data: $(BIN)/epibatch data lviv"; \
	fi; \
	$(BIN)/epibatch fit examples/$$name.toml -o out/$$name.zarr --overwrite && \
	$(BIN)/epibatch plot out/$$name.zarr

PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal --max-worker-restart 0

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

test-all: .venv/installed-dev
	$(PYTEST)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks $(SECTIONS)
