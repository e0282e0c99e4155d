PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
RUN := $(VENV)/bin/python

.PHONY: demo test test-slow lint docs figures notebooks wheel-check paper coverage stress league bench

# Each set of extras is installed once, and again when pyproject.toml changes.
$(VENV)/installed-%: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hpfr_pm needs Python 3.11 or later: run make PYTHON=python3.12 ...")'
	test -x $(RUN) || $(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@

.PRECIOUS: $(VENV)/installed-%

demo: $(VENV)/installed-data
	$(RUN) examples/quickstart.py

test: $(VENV)/installed-test
	$(RUN) -m pytest -q -n $(WORKERS) --dist loadfile

test-slow: $(VENV)/installed-dev
	$(RUN) -m pytest -q -n $(WORKERS) --dist loadfile -m slow $(ARGS)

lint: $(VENV)/installed-dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports
	$(RUN) .ci/check_api.py

docs: $(VENV)/installed-docs
	$(RUN) -m mkdocs build --config-file docs/tooling/mkdocs.yml
	@echo "Open site/index.html in a browser."

figures: $(VENV)/installed-data
	$(RUN) docs/tooling/results.py $(PAGES)

notebooks: $(VENV)/installed-dev
	$(RUN) docs/tooling/notebooks.py $(NOTEBOOKS)

wheel-check: $(VENV)/installed-dev
	rm -rf dist
	$(RUN) -m build --outdir dist . > /dev/null
	bash .ci/try-install $(PYTHON) dist/*.whl

paper: $(VENV)/installed-data
	$(RUN) benchmarks/reproduce.py tables consistency --appendix docs/methods/paper-tables.md

coverage: $(VENV)/installed-data
	$(RUN) benchmarks/reproduce.py coverage

stress: $(VENV)/installed-data
	$(RUN) benchmarks/stress.py
	$(RUN) benchmarks/poles.py

# The general tables; or with CLINICAL=path, the clinical tables in that file.
league: $(VENV)/installed-bench
	$(RUN) benchmarks/league.py $(if $(CLINICAL),--clinical "$(CLINICAL)")

# KIDNEY and ANTIDEPRESSANT are paths of those tables. Simulated ones stand in without them.
bench: $(VENV)/installed-bench
	$(RUN) benchmarks/speed.py
	$(RUN) benchmarks/many_parameters.py
	$(RUN) benchmarks/questions.py speed $(if $(KIDNEY),--table "$(KIDNEY)")
	$(RUN) benchmarks/dropout.py cost $(if $(ANTIDEPRESSANT),--table "$(ANTIDEPRESSANT)")
	$(RUN) benchmarks/scale.py
	$(RUN) benchmarks/readings.py speed
