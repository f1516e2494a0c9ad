PYTHON ?= python3

# The tests start many processes. Without cached bytecode, each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

# Quick, and between them they use every dependency.
LOWEST_TESTS = tests/framework tests/regression/test_regressors.py tests/readers/test_convert.py \
	tests/daemon/test_commands.py tests/transport/test_sinks.py tests/transfer/test_commands.py \
	tests/updating/test_commands.py \
	tests/status/test_api.py tests/release/test_contracts.py tests/release/test_released_files.py

.PHONY: example demo test studies test-lowest lint docs pictures bench

example: .venv/.installed-examples
	rm -rf try/fermentation && mkdir -p try/fermentation
	cd try/fermentation && ../../.venv/bin/python ../../examples/data.py fermentation
	cd try/fermentation && ../../.venv/bin/python ../../examples/fermentation.py
	@echo "The picture is try/fermentation/process.png"

demo: .venv/.installed
	.venv/bin/sigmaspec demo

test: .venv/.installed-test
	.venv/bin/pytest -n 3 -m "not study"

studies: .venv/.installed-test
	.venv/bin/pytest -n 3 -m study

test-lowest: .venv-lowest/.installed
	.venv-lowest/bin/pytest -n 2 -m "not study" -k "not limits" $(LOWEST_TESTS)

lint: .venv/.installed-test .venv/.installed-lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

docs: .venv/.installed-docs
	NO_MKDOCS_2_WARNING=1 .venv/bin/mkdocs build --strict
	@echo "To read and search it: $(PYTHON) -m http.server --bind 127.0.0.1 --directory site"

# Renews the copies of the gallery's pictures that the repository shows.
pictures: docs
	cp site/gallery/*.png docs/gallery

bench: .venv-bench/.installed
	.venv-bench/bin/python -m benchmarks

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet -e .
	touch $@

# The stem names an extra of pyproject.toml.
.venv/.installed-%: .venv/.installed
	.venv/bin/pip install --quiet -e ".[$*]"
	touch $@

# All the extras that .ci/run needs, in one installation, which is quicker than four.
.venv/.installed-ci: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet -e ".[test,lint,docs]"
	touch .venv/.installed .venv/.installed-test .venv/.installed-lint .venv/.installed-docs $@

.venv-lowest/.installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install --quiet -e ".[test]" -c .venv-lowest/constraints.txt
	touch $@

# The peers pin their own dependencies, so they get an environment of their own.
.venv-bench/.installed: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet -e ".[modbus,opcua]" -r benchmarks/requirements.txt
	touch $@
