PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: help demo test docs studies lint bench bench-large
# The targets share one environment, and two runs of pip must not write to it at once.
.NOTPARALLEL:

help:
	@echo "make demo          estimate McFadden's vehicle study"
	@echo "make test          run the tests (ARGS='-k draws' goes to pytest)"
	@echo "make docs          run every example and notebook, and build the manual in site/"
	@echo "make studies       run the long statistical studies"
	@echo "make lint          check style and types"
	@echo "make bench         time jaxsim beside other packages (ARGS names the suites)"
	@echo "make bench-large   fit a million choices, and measure time and memory"

demo: $(VENV)/demo.stamp
	$(BIN)/python notebooks/vehicles.py

test: $(VENV)/test.stamp
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

# The notebooks run first, because the manual shows what they print and draw.
docs: $(VENV)/test.stamp $(VENV)/docs.stamp
	$(BIN)/python -m pytest -n 2 --dist worksteal -m docs tests/test_examples.py tests/test_docs.py $(ARGS)
	$(BIN)/python -m mkdocs build --strict

studies: $(VENV)/test.stamp
	$(BIN)/python -m pytest -m study -s $(ARGS)

lint: $(VENV)/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYRIGHT_PYTHON_IGNORE_WARNINGS=1 $(BIN)/pyright --pythonpath $(BIN)/python jaxsim

bench: $(VENV)/bench.stamp
	$(BIN)/python -m benchmarks $(ARGS)

bench-large: $(VENV)/bench.stamp
	$(BIN)/python -m benchmarks large

# Some peers are R packages. Without R the suites skip them, so a failure here is not fatal.
ifeq ($(JAXSIM_RSCRIPT),)
ifneq ($(and $(filter probit outcomes,$(or $(ARGS),probit)),$(shell command -v micromamba)),)
bench: $(VENV)/r/ready.stamp
endif
endif

# Biogeme 3.3 needs Python 3.12 and its own releases of JAX and pandas.
ifeq ($(JAXSIM_BIOGEME_PYTHON),)
ifneq ($(and $(filter nested_and_hybrid,$(or $(ARGS),nested_and_hybrid)),$(shell command -v micromamba)),)
bench: $(VENV)/biogeme/ready.stamp
endif
endif

$(VENV)/biogeme/ready.stamp: | $(BIN)/pip
	-micromamba create --quiet --yes --prefix "$(abspath $(@D))" --override-channels \
		--channel conda-forge python=3.12 pip \
		&& $(@D)/bin/python -m pip install --quiet "biogeme==3.3.*" && touch $@

$(VENV)/r/ready.stamp: | $(BIN)/pip
	-micromamba create --quiet --yes --prefix "$(abspath $(@D))" --override-channels \
		--channel conda-forge "r-mvtnorm>=1.4" r-mlogit r-lme4 r-ordinal r-jsonlite && touch $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml, so that a target installs only what it needs.
$(VENV)/%.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--constraint constraints.txt --editable ".[$*]"
	@touch $@
