PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python
EXTRAS ?= test

.PHONY: demo test test-slow lint

# Each set of extras is installed once, and again when pyproject.toml changes.
$(VENV)/installed-%: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hpfr_pm needs Python 3.11 or later: run make PYTHON=python3.12 ...")'
	test -x $(RUN) || $(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@

.PRECIOUS: $(VENV)/installed-%

demo: $(VENV)/installed-data
	$(RUN) examples/quickstart.py

test: $(VENV)/installed-$(EXTRAS)
	$(RUN) -m pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/installed-dev
	$(RUN) -m pytest -q -n 2 --dist loadfile -m slow

lint: $(VENV)/installed-dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
