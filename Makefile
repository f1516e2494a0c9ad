PYTHON ?= python3

.PHONY: demo test studies lint bench

demo: .venv/.installed
	.venv/bin/sigmaspec demo

test: .venv/.installed-test
	.venv/bin/pytest -n 3 -m "not study"

studies: .venv/.installed-test
	.venv/bin/pytest -n 2 -m study

lint: .venv/.installed-lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

bench: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet -e .
	touch $@

.venv/.installed-test: .venv/.installed
	.venv/bin/pip install --quiet -e ".[test]"
	touch $@

.venv/.installed-lint: .venv/.installed-test
	.venv/bin/pip install --quiet -e ".[lint]"
	touch $@

# The peers pin their own dependencies, so they get an environment of their own.
.venv-bench/.installed: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet -e . -r benchmarks/requirements.txt
	touch $@
