PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lowest newest lint docs figures

demo: $(VENV)/.runtime
	$(BIN)/lpvjax demo

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile

lowest:
	PYTHON=$(PYTHON) bash .ci/lowest

newest:
	bash .ci/newest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy lpvjax

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

# The figures of docs/benchmarks.md that need no measured records.
figures: $(VENV)/.dev
	$(BIN)/python benchmarks/random_systems.py --no-orders
	$(BIN)/python benchmarks/bands.py
	$(BIN)/python benchmarks/controllers.py
	$(BIN)/python -m lpvjax.studies.paper
	$(BIN)/python benchmarks/gradients.py
	$(BIN)/python benchmarks/reading.py

# Where venv fails for want of ensurepip, as on a bare Debian, it leaves a python but no pip.
$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[dev]"
	touch $@
