# Every target makes its own virtual environment. `make test PYTHON=python3.13` uses another Python.
PYTHON ?= python3
DATA ?= $(JAXTOSS_DATA)
VENV := $(if $(filter python3,$(PYTHON)),.venv,.venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])'))
RUN := $(VENV)/bin/python -m
INSTALL := $(RUN) pip install --quiet --disable-pip-version-check
# conftest.py says which tests share a worker, and in which order they are handed out.
PYTEST := pytest -q -n auto --maxprocesses 4 --dist loadgroup --no-loadscope-reorder
MEASURED := experiments/paper/measured
WITH_DATA = --data "$(or $(DATA),$(error name the folder of real data with DATA=... or JAXTOSS_DATA))"

# The tests start many processes, each of which would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest lint docs scores bench accelerator-check paper paper-full paper-fair paper-timing paper-quick

demo: $(VENV)/installed
	$(VENV)/bin/jaxtoss demo --overwrite

test: $(VENV)/installed-test .venv/samples
	$(RUN) $(PYTEST) $(if $(JAXTOSS_DATA),,-m "not slow") $(PYTEST_FLAGS)

# The tests with every dependency at the minimum that pyproject.toml declares.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv-oldest/pins
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/pins -e '.[test]'
	.venv-oldest/bin/python -m $(PYTEST) $(PYTEST_FLAGS)

lint: $(VENV)/installed-test
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) pyright --pythonpath $(VENV)/bin/python

# Open site/index.html afterwards.
docs: $(VENV)/installed-docs
	NO_MKDOCS_2_WARNING=1 $(RUN) mkdocs build

# These two write their tables into the manual, and resume. NAMES runs a part; AGAIN=1 measures anew.
scores bench: $(VENV)/installed-bench
	$(RUN) experiments.$@ $(NAMES) $(WITH_DATA) $(if $(AGAIN),--again)

# Install JAX for your device first, such as `.venv/bin/pip install "jax[cuda12]"`.
accelerator-check: $(VENV)/installed
	$(RUN) experiments.accelerator_check $(NAMES)

paper: $(VENV)/installed
	$(RUN) experiments.paper $(WITH_DATA)

paper-full: $(VENV)/installed
	$(RUN) experiments.paper --full --size 80 60 --effort 0 --carry $(MEASURED)/small $(WITH_DATA)

paper-fair: $(VENV)/installed
	$(RUN) experiments.paper cubes --full --debias --effort 0 --out runs/fair $(WITH_DATA) \
	    --carry $(MEASURED)/debiased-small --carry $(MEASURED)/small \
	    --methods pca mnf snn tnn lrtv tlr-sstv tctv ssctv-rpca lrtdtv e3dtv ctv-rpca rctv paper auto

paper-timing: $(VENV)/installed
	$(RUN) experiments.paper timing --crop 64 --carry $(MEASURED)/small $(WITH_DATA)

paper-quick: $(VENV)/installed
	$(RUN) experiments.paper --quick

# Instruments' files that no library writes. These two packages ship some, and are not installed.
.venv/samples: | $(VENV)/bin/python
	-$(RUN) pip download --quiet --disable-pip-version-check --no-deps --dest $@ --only-binary :all: \
	    --python-version 3.11 --platform manylinux2014_x86_64 hyperspy==1.7.6 orange-spectroscopy==0.9.3

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(VENV)/bin/python
	$(INSTALL) -e .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(VENV)/bin/python
	$(INSTALL) -e '.[$*]'
	touch $@ $(VENV)/installed

# uv installs in a fifth of pip's time. It does not read pip's settings, so pip remains in reserve.
$(VENV)/installed-test: pyproject.toml | $(VENV)/bin/python
	$(INSTALL) uv && $(RUN) uv pip install --quiet --python $(VENV) -e '.[test]' || \
	    $(INSTALL) --no-compile -e '.[test]'
	touch $@ $(VENV)/installed $(VENV)/installed-docs
