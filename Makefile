PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: help demo test docs notebooks studies lint bench bench-large
# The targets share one environment, and two runs of pip must not write to it at once.
.NOTPARALLEL:

help:
	@echo "make demo          estimate McFadden's vehicle study"
	@echo "make test          run the tests (ARGS='-k draws' goes to pytest)"
	@echo "make docs          run every example and notebook, and build the manual in site/"
	@echo "make notebooks     run the notebooks, and store their new outputs in them"
	@echo "make studies       run the long statistical studies"
	@echo "make lint          check style and types"
	@echo "make bench         time jaxsim beside other packages (ARGS names the suites)"
	@echo "make bench-large   fit a million choices, and measure time and memory"

# The notebook's code cells run as one script, so the demo needs no Jupyter.
demo: $(VENV)/demo.stamp
	@$(BIN)/python -c "import json; cells = json.load(open('notebooks/vehicles.ipynb', 'rb'))['cells']; \
	exec('\n'.join(''.join(cell['source']) for cell in cells if cell['cell_type'] == 'code'))"

test: $(VENV)/test.stamp
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

docs: $(VENV)/test.stamp $(VENV)/docs.stamp
	$(BIN)/python -m pytest -n 2 --dist worksteal -m docs tests/test_examples.py tests/test_docs.py $(ARGS)
	$(BIN)/python -m mkdocs build --strict

notebooks: $(VENV)/test.stamp $(VENV)/docs.stamp
	rm -rf build/notebooks
	$(BIN)/python -m pytest -n 2 -m docs tests/test_examples.py::test_notebook $(ARGS)
	cp build/notebooks/*.ipynb notebooks

studies: $(VENV)/test.stamp
	$(BIN)/python -m pytest -n 2 --dist worksteal -m study -rP $(ARGS)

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
