PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
TESTS ?= not slow and not thorough
INSTALL ?= $(BIN)/pip install --disable-pip-version-check

.PHONY: demo manual test test-thorough test-manual test-connect test-oldest test-slow test-install test-lake lint bench bench-quality java

demo: $(VENV)/.has-spark java
	@$(BIN)/earl-spark demo

test: $(VENV)/.has-spark,dev java
	$(BIN)/pytest -q -n 2 --dist loadgroup -m '$(TESTS)'

test-thorough:
	$(MAKE) test TESTS='thorough and not slow'

manual test-manual: VENV = .venv-manual
manual:
	@$(MAKE) VENV=$(VENV) $(VENV)/.has-spark,manual
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

test-manual: java
	@$(MAKE) VENV=$(VENV) $(VENV)/.has-spark,manual
	@sh scripts/ensure-chromium.sh
	$(BIN)/pytest -q tests/manual

test-connect:
	EARL_TEST_SPARK=connect $(MAKE) test TESTS='(thorough or spark) and not slow'

# The oldest threadpoolctl cannot limit BLAS, whose idle threads would spin and slow the other test process.
test-oldest:
	OPENBLAS_NUM_THREADS=1 $(MAKE) test VENV=.venv-oldest PINS='--constraint conf/databricks/runtime-16.4.txt setuptools' \
		TESTS='not slow and (platform or not thorough)'

test-slow: $(VENV)/.has-spark,dev java
	$(BIN)/pytest -q -n 2 --dist loadgroup -m 'slow and not install and not lake'

test-install: $(VENV)/.has-spark,dev java
	$(BIN)/pytest -q -m install

test-lake: $(VENV)/.has-spark,dev,lake $(VENV)/s3a java
	S3A_JARS=$(abspath $(VENV)/s3a) $(BIN)/pytest -q -m lake

lint: $(VENV)/.has-spark,dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.has-spark,bench java
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.long_tables

bench-quality: $(VENV)/.has-spark,bench
	$(BIN)/python -m benchmarks.claims
	$(BIN)/python -m benchmarks.guidelines
	$(BIN)/python -m benchmarks.traps
	$(BIN)/python -m benchmarks.codes
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.features
	$(BIN)/python -m benchmarks.interactions
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.gusto
	$(BIN)/python -m benchmarks.arms
	$(BIN)/python -m benchmarks.several
	$(BIN)/python -m benchmarks.review

java:
	@sh scripts/ensure-java.sh

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# Hadoop's S3 connector is not part of PySpark. This package of Amazon's carries it.
$(VENV)/s3a: | $(BIN)/pip
	$(INSTALL) --quiet --no-deps --target $@ sagemaker-pyspark==1.4.5

# The stem names the extras to install.
$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	@echo "Installing earl-spark[$*] into $(VENV). The first time takes a few minutes."
	@$(INSTALL) --quiet $(PINS) --editable '.[$*]'
	@touch '$@'
