# Every target sets up its own virtual environment. Override PYTHON or VENV to keep several.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint docs notebooks validate replicate benchmark

demo: $(VENV)/.base
	$(BIN)/bqr-jax demo --report demo.html

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto $(PYTEST_ARGS)

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -n auto -m 'slow and not validation' $(PYTEST_ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site

notebooks: $(VENV)/.notebooks
	$(BIN)/python -m notebooks.run $(NOTEBOOKS)

validate: $(VENV)/.test
	$(BIN)/python -m pytest -n auto -m validation
	$(BIN)/python -m validation.calibration
	$(BIN)/python -m validation.coverage
	JAX_NUM_CPU_DEVICES=2 $(BIN)/python -m validation.placement
	$(BIN)/python -m validation.joint_agreement
	$(BIN)/python -m validation.joint_calibration
	$(BIN)/python -m validation.joint_coverage
	$(BIN)/python -m validation.mixture_checks
	$(BIN)/python -m validation.penalised_checks
	$(BIN)/python -m validation.term_coverage
	$(BIN)/python -m validation.polya_tree_checks
	$(BIN)/python -m validation.density_checks
	$(BIN)/python -m validation.distributional_checks
	$(BIN)/python -m validation.distributional_coverage
	$(BIN)/python -m validation.questions --only nulls grids curves

replicate: $(VENV)/.replicate
	$(BIN)/python -m models.yu_stander
	$(BIN)/python -m validation.populations
	$(BIN)/python -m validation.survival
	$(BIN)/python -m validation.questions --only anova held_out
	$(BIN)/python -m models.tokdar_kadane
	$(BIN)/python -m models.kottas_krnjajic
	$(BIN)/python -m models.liu_daniels
	$(BIN)/python -m models.taddy_kottas

benchmark: $(VENV)/.replicate
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.start_up
	$(BIN)/python -m benchmarks.adaptation
	$(BIN)/python -m benchmarks.tables
	$(BIN)/python -m benchmarks.terms
	$(BIN)/python -m benchmarks.births
	$(BIN)/python -m benchmarks.million
	$(BIN)/python -m benchmarks.batches
	$(BIN)/python -m benchmarks.joint
	$(BIN)/python -m benchmarks.mixture
	$(BIN)/python -m benchmarks.polya_tree
	$(BIN)/python -m benchmarks.density
	$(BIN)/python -m benchmarks.consensus
	$(BIN)/python -m benchmarks.distributional

$(VENV)/.base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bqr-jax needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.notebooks $(VENV)/.replicate: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
