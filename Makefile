PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run test lint manual validate sweep messages bench

run: $(VENV)/.installed  ## fit the winter skate model
	@$(BIN)/relaplace fit skate

# There is a worker for each core, so more threads of BLAS would only wait on each other.
test: $(VENV)/.installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

manual: $(VENV)/.installed-dev  ## the pages under docs/ as a site, in build/site
	$(BIN)/mkdocs build --strict

validate: $(VENV)/.installed-dev  ## our results beside published ones and TMB's
	$(BIN)/python -m validation

sweep: $(VENV)/.installed  ## the search and its verdict, on 1,000 simulated data sets
	$(BIN)/python -m validation.search

messages: $(VENV)/.installed-dev  ## any error or warning that no test reaches
	$(BIN)/pytest -q -n auto --cov=relaplace --cov=models --cov-report=
	$(BIN)/python -m validation.messages

bench: $(VENV)/.installed  ## time both sides; needs R and TMB
	$(BIN)/python -m validation.benchmark
	$(BIN)/python -m validation.assessments
	$(BIN)/python -m validation.gallery
	$(BIN)/python -m validation.integrals
	$(BIN)/python -m validation.formulas
	$(BIN)/python -m validation.reading

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.installed-dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $(VENV)/.installed $@
