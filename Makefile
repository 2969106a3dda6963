PYTHON ?= python3
BIN := .venv/bin
# The newest Python that the tests pass on.
NEWEST := 3.15

ifeq ($(EPIBATCH_DATA),)
ifneq ($(wildcard ../shared/data),)
export EPIBATCH_DATA := $(abspath ../shared/data)
endif
endif

.PHONY: demo test test-slow test-newest test-all lint docs bench gpu-audit reproduce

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
	@if why=$$($(BIN)/epibatch check examples/lviv_reports.toml 2>&1); then name=lviv_reports; else \
		name=simulated_reports; \
		printf "Fitting a simulated wave, since Lviv's data are not ready:\n  %s\n" "$${why#error: }"; \
	fi; \
	$(BIN)/epibatch fit examples/$$name.toml -o out/$$name.zarr --overwrite && \
	$(BIN)/epibatch run examples/lviv_scenarios.toml -o out/scenarios.zarr --overwrite \
		--set sweep.fit="$$PWD/out/$$name.zarr" && \
	$(BIN)/epibatch plot out/$$name.zarr && \
	$(BIN)/epibatch report out/scenarios.zarr out/$$name.zarr -o out/report.html

PARALLEL := --numprocesses auto --maxprocesses 8 --dist worksteal --max-worker-restart 0
PYTEST := $(BIN)/pytest $(PARALLEL)

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

# Each dependency at the lowest version that pyproject.toml allows.
.venv/lowest/installed: pyproject.toml | .venv/installed-base
	$(PYTHON) -m venv --clear .venv/lowest
	sed -nE '/^dependencies/,/^]/s/ *"([^>]+)>=([0-9.]+).*/\1==\2/p' $< > .venv/lowest/pins.txt
	.venv/lowest/bin/pip install --quiet --no-compile --requirement .venv/lowest/pins.txt --editable .
	touch $@

test-slow: .venv/installed-dev .venv/cuda/installed .venv/lowest/installed
	$(PYTEST) -m slow

# What a user gets today: the newest Python, and `pip install .` with no constraints.
.venv/newest/installed: pyproject.toml | .venv/installed-base
	python=$$(command -v python$(NEWEST)) || { \
		python=.venv/python$(NEWEST)/bin/python; \
		test -x $$python || micromamba create --quiet --yes --prefix "$$PWD/.venv/python$(NEWEST)" \
			--channel conda-forge python=$(NEWEST); \
	} && $$python -m venv --clear .venv/newest
	.venv/newest/bin/pip install --quiet .
	.venv/newest/bin/epibatch doctor
	.venv/newest/bin/pip install --quiet '.[test]'
	touch $@

test-newest: .venv/newest/installed
	rm -rf build
	.venv/newest/bin/pip install --quiet --no-deps --force-reinstall .
	.venv/newest/bin/pytest $(PARALLEL) -m "not slow or newest"

test-all: test test-slow test-newest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

# The docstrings' reader looks for a folder with the package's name.
docs: .venv/installed-docs
	mkdir -p .venv/source/epibatch
	ln -sf $(addprefix ../../../,analysis engine fit slurm) .venv/source/epibatch/
	$(BIN)/zensical build --clean --strict

# summerepi2 pins an older JAX.
.venv/summer/installed: | .venv/installed-bench
	$(PYTHON) -m venv .venv/summer
	.venv/summer/bin/pip install --quiet summerepi2==1.3.6
	touch $@

bench: .venv/installed-bench .venv/summer/installed
	$(BIN)/python -m benchmarks $(SECTIONS)

# XLA's compiler for CUDA, without its libraries. In a folder of its own, so JAX does not see it.
.venv/cuda/installed: constraints.txt | .venv/installed-base
	$(BIN)/pip install --quiet --constraint constraints.txt --no-deps --upgrade --target .venv/cuda \
		jax-cuda13-pjrt jax-cuda13-plugin nvidia-cuda-nvcc nvidia-nvvm
	touch $@

gpu-audit: .venv/cuda/installed
	benchmarks/gpu/python -m benchmarks.gpu.audit

reproduce: .venv/installed-base
	$(BIN)/python -m reproduction
