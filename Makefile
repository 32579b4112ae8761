PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CONDA ?= $(if $(shell command -v micromamba),micromamba,conda)
CONDA_ENV ?= build/conda

.PHONY: demo test lint test-slurm test-slurm-slow test-conda test-hosts validate bench docs dist test-dist

demo: $(VENV)/installed
	rm -rf demo
	$(BIN)/corrpipe simulate demo
	$(BIN)/corrpipe simulate --raw demo/raw
	$(BIN)/corrpipe run data_catalog.yaml --store demo/store
	@$(BIN)/python workflows/compare_with_truth.py demo/store demo/truth.ecsv demo/raw/truth.ecsv
	$(BIN)/corrpipe report demo/store

# Tests start many processes, and under PYTHONDONTWRITEBYTECODE each would compile the package.
test: lint
	.ci/browser
	$(BIN)/python -m compileall -q corrpipe
	$(BIN)/pytest --numprocesses auto --dist worksteal

lint: $(VENV)/installed-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

test-slurm: $(VENV)/installed-test
	.ci/with-slurm $(BIN)/pytest -m slurm

# Not part of CI: these wait for wall times and idle jobs, in real time.
test-slurm-slow: $(VENV)/installed-test
	.ci/with-slurm $(BIN)/pytest -m slurm_slow

# The cluster tests under conda-forge's Python, whose OpenSSL is newer than the system's.
test-conda: $(CONDA_ENV)/installed
	$(CONDA_ENV)/bin/pytest tests/engine/clusters
	.ci/with-slurm $(CONDA_ENV)/bin/pytest -m slurm

# Workers on two hosts, which are network namespaces. Needs root and iproute2.
test-hosts: $(VENV)/installed-test
	$(BIN)/pytest -m hosts

validate: $(VENV)/installed
	$(BIN)/python -m validation.real_nights
	$(BIN)/python -m validation.real_calibrators
	$(BIN)/python -m validation.coverage
	$(BIN)/python -m validation.false_alarms
	$(BIN)/python -m validation.binaries
	$(BIN)/python -m validation.shape
	$(BIN)/python -m validation.stars
	$(BIN)/python -m validation.error_models

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks $(ONLY)

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build -W --keep-going -b html docs build/docs

dist: $(VENV)/installed-dist
	rm -rf build dist
	$(BIN)/python -m build

# PYTHONS lists the interpreters to try; the first also gets the lowest dependency versions.
test-dist: dist
	.ci/installs $(or $(PYTHONS),$(PYTHON))

# Made once; delete the folder after a change of the file.
$(CONDA_ENV)/bin/python:
	$(CONDA) env create --quiet --yes --prefix $(abspath $(CONDA_ENV)) --file deploy/environment.yml

$(CONDA_ENV)/installed: $(CONDA_ENV)/bin/python pyproject.toml
	$(CONDA_ENV)/bin/pip install --quiet --editable '.[test]'
	touch $@

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
