# Every target makes its own virtual environment. `make test PYTHON=python3.13` picks the Python.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# In their own order, the files with a few long tests do not come last and leave a core idle.
PYTEST = $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder --durations 10 $(PYTEST_ARGS)

.PHONY: demo test test-all test-slow lint bench everyday cutest scipy-tests docs notebooks clean

demo: $(VENV)/has-core
	$(BIN)/python -m bench.demo

test: lint
	$(PYTEST) -m "not slow"

test-all: lint
	$(PYTEST)

# What `test-all` adds to `test`.
test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mkdocs build --strict --quiet --config-file docs/mkdocs.yml

bench: $(VENV)/has-bench
	$(BIN)/python -m bench --dtype float64
	$(BIN)/python -m bench --dtype float32

everyday: $(VENV)/has-bench
	$(BIN)/python -m bench.grid
	$(BIN)/python -m bench.applications --half all
	$(BIN)/python -m bench.traps
	$(BIN)/python -m bench.families
	$(BIN)/python -m bench.faults

cutest: $(VENV)/has-bench
	$(BIN)/python -m bench.cutest unconstrained --solvers jaxqn-bfgs jaxqn-lbfgs optax-lbfgs optimistix-bfgs
	$(BIN)/python -m bench.cutest fits --perturb 1
	$(BIN)/python -m bench.constrained

scipy-tests: $(VENV)/has-bench
	$(BIN)/python -m bench.scipy_tests

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict --config-file docs/mkdocs.yml

notebooks: $(VENV)/has-notebooks
	$(BIN)/jupyter nbconvert --execute --inplace --ExecutePreprocessor.record_timing=False notebooks/*.ipynb

clean:
	rm -rf $(VENV) site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
