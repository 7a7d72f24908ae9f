PYTHON ?= python3
BIN := .venv/bin
KUBERNETES := .venv/kubernetes
export PATH := $(CURDIR)/$(KUBERNETES)/bin:$(PATH)

.PHONY: demo figures test lint manifests kubernetes

demo: .venv/.base
	$(BIN)/sortedf-load demo

figures: .venv/.plot
	$(BIN)/python -m benchmarks.headline

test: .venv/.dev
	$(BIN)/pytest

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

manifests: .venv/.dev
	$(BIN)/python deploy/grafana/generate.py
	$(BIN)/python deploy/kubernetes/generate.py

# Helm and an API server, without which `make test` skips the chart's tests.
kubernetes: $(KUBERNETES)/.installed

$(KUBERNETES)/.installed: | $(BIN)/pip
	rm -rf $(KUBERNETES)
	micromamba create --yes --quiet --prefix $(CURDIR)/$(KUBERNETES) --channel conda-forge \
		'kubernetes-helm>=3.14' 'kubernetes-server>=1.30' kubernetes-client 'etcd>=3.4'
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("sortedf needs Python 3.11 or later; try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.plot: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[plot]'
	@touch $@ .venv/.base

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/.base .venv/.plot
