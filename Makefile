# A distribution's Python is built with optimizations, and runs the tests an eighth faster than pyenv's.
PYTHON ?= $(shell /usr/bin/python3 -c "import ensurepip, sys; assert sys.version_info >= (3, 11)" \
	2>/dev/null && echo /usr/bin/python3 || echo python3)
VENV := .venv
BIN := $(VENV)/bin
# The pin is for development only; pyproject.toml states what users may have.
TORCH := torch==2.13.0
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

# Compiling only the modules that are used, once, is far quicker than compiling all at install.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs lint quick test

demo: $(VENV)/examples.installed
	OMP_NUM_THREADS=1 $(BIN)/torchrun --standalone --nproc-per-node 4 examples/beside_ddp.py

docs: $(VENV)/docs.installed
	$(BIN)/zensical build --clean --strict

lint: $(VENV)/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick: lint
	$(PYTEST) -m "not processes and not slow"

test: lint
	$(BIN)/zensical build --clean --strict
	$(PYTEST)

$(VENV)/%.installed: pyproject.toml Makefile
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile $(TORCH) --editable ".[$*]"
	touch $@
