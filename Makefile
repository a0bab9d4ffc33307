PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: help demo test studies lint bench
# The targets share one environment, and two runs of pip must not write to it at once.
.NOTPARALLEL:

help:
	@echo "make demo      estimate McFadden's vehicle study"
	@echo "make test      run the tests (ARGS='-k draws' goes to pytest)"
	@echo "make studies   run the long statistical studies"
	@echo "make lint      check style and types"
	@echo "make bench     time jaxsim beside other packages (ARGS names the suites)"

demo: $(VENV)/datasets.stamp
	$(BIN)/python notebooks/vehicles.py

test: $(VENV)/test.stamp
	$(BIN)/python -m pytest -n 2 $(ARGS)

studies: $(VENV)/test.stamp
	$(BIN)/python -m pytest -m study $(ARGS)

lint: $(VENV)/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYRIGHT_PYTHON_IGNORE_WARNINGS=1 $(BIN)/pyright --pythonpath $(BIN)/python jaxsim

bench: $(VENV)/bench.stamp
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml, so that a target installs only what it needs.
$(VENV)/%.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--constraint constraints.txt --editable ".[$*]"
	@touch $@
