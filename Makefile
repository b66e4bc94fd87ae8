PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
PAPERS := $(basename $(notdir $(wildcard data/*.toml)))
NOTEBOOKS := $(basename $(notdir $(wildcard notebooks/*.ipynb)))
SOURCES := $(shell find src -name '*.py')

# .venv keeps the Python that it was made with, until another is asked for by PYTHON=.
WHICH := -c 'import sys; print(sys.base_prefix, sys.version)'
HAVE := $(shell $(BIN)/python $(WHICH) 2>/dev/null)
ASKED := $(filter-out file,$(origin PYTHON))
WANT := $(if $(ASKED),$(shell $(PYTHON) $(WHICH)),$(HAVE))
RENEW := $(if $(and $(HAVE),$(wildcard $(READY)),$(findstring [$(WANT)],[$(HAVE)])),,renew)

# Two notebooks at a time: drawing and algebra use one core.
ifeq ($(filter-out all,$(MAKECMDGOALS)),)
MAKEFLAGS += --jobs=2
endif

.PHONY: all help test test-slow test-browser test-wheel test-lowest lint lab bench clean renew $(NOTEBOOKS)

# The slowest goes first, so that the other core is never idle.
all: $(filter zhang2019,$(NOTEBOOKS)) $(NOTEBOOKS) ## Run every notebook that is out of date; `make -B all` runs them all

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "%-14s%s\n", $$1, $$2}' Makefile
	@echo "One notebook: $(NOTEBOOKS)"

# The locks are constraints, so each Python gets only what it needs. The first pin of a name wins.
# pip would byte-compile on one core, the libraries' own tests too. Like pip, we ignore a failure there.
$(READY): requirements.lock requirements-intel-mac.lock pyproject.toml $(RENEW)
ifneq ($(RENEW)$(ASKED),)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv --clear .venv
endif
	case $$($(BIN)/python -c 'import platform as p; print(p.system() + p.machine())') in \
	  Darwinx86_64) cat requirements-intel-mac.lock ;; \
	esac | cat - requirements.lock | awk -F == '!seen[$$1]++' > .venv/pins.txt
	$(BIN)/pip install --quiet --constraint .venv/pins.txt hatchling editables
	$(BIN)/pip install --quiet --constraint .venv/pins.txt --no-build-isolation --no-compile --editable '.[lab,dask,dev]'
	$(BIN)/python -m compileall -qq -j0 -x /tests/ .venv/lib || true
	@touch $@

$(NOTEBOOKS): %: build/done/%

# A notebook is both input and output, so a stamp records its last run. Naming the folder of
# figures makes a deleted figure count as out of date.
$(NOTEBOOKS:%=build/done/%): build/done/%: notebooks/%.ipynb figures/% $(SOURCES) $(READY)
	@$(BIN)/python -m compileall -q src
	$(BIN)/epinoise reproduce $* --out figures --publish
	@mkdir -p $(@D) && touch $@

$(NOTEBOOKS:%=figures/%): ;
$(PAPERS:%=build/done/%): build/done/%: data/%.toml
$(patsubst data/%.csv,build/done/%,$(wildcard data/*.csv)): build/done/%: data/%.csv
build/done/methods: $(wildcard data/*.toml)
build/done/overview: $(PAPERS:%=build/done/%)
build/done/your_model: $(wildcard data/examples/*.toml)

test: $(READY) ## Run the tests, with some notebooks at a small size
	@$(BIN)/python -m compileall -q src  # or else each process that a test starts may do so
	$(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

test-slow: $(READY) ## Run the tests that are too long for `make test`
	$(BIN)/pytest --quiet -m slow

test-browser: $(READY) ## Drive JupyterLab in Chromium, which must be on PATH
	$(BIN)/pytest --quiet -m browser

test-wheel: $(READY) ## Install elsewhere, run every notebook in full and compare the verdicts
	$(BIN)/pytest --quiet -m wheel

test-lowest: $(READY) ## Try each part with the lowest versions that pyproject.toml allows
	$(BIN)/pytest --quiet -m lowest

lint: $(READY) ## Run ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lab: $(READY) ## Open the notebooks in JupyterLab
	$(BIN)/jupyter lab --LabApp.default_url=/lab/tree/notebooks

bench: requirements.lock ## Time epinoise and its peers, in an environment of their own
	test -x .venv-bench/bin/pip || $(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --constraint requirements.lock --editable '.[bench,dask]'
	.venv-bench/bin/python tests/benchmarks/speed.py
	.venv-bench/bin/python tests/benchmarks/waits.py
	.venv-bench/bin/python tests/benchmarks/sizes.py
	.venv-bench/bin/python tests/benchmarks/scale.py

clean: ## Remove build/ and the tools' caches; published files and .venv stay
	rm -rf build dist .pytest_cache .mypy_cache .ruff_cache .hypothesis figures/.epinoise-*
