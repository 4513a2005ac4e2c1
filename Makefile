PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint bench bench-quality java

demo: $(VENV)/.has-spark java
	@$(BIN)/earl-spark demo

test: $(VENV)/.has-spark,dev java
	$(BIN)/pytest -q -n 2 --dist loadgroup

test-slow: $(VENV)/.has-spark,dev java
	$(BIN)/pytest -q -m slow

lint: $(VENV)/.has-spark,dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-spark,bench java
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.scale

bench-quality: $(VENV)/.has-spark,bench
	$(BIN)/python -m benchmarks.coverage

java:
	@sh scripts/ensure-java.sh

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# The stem names the extras to install.
$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	@echo "Installing earl-spark[$*] into $(VENV). The first time takes a few minutes."
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch '$@'
