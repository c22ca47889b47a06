PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo quick test test-lowest test-newest

demo: $(INSTALLED)
	$(BIN)/iuq demo

# Each of the two test processes gets one thread, or they would compete for the cores.
quick test: export OMP_NUM_THREADS := 1
quick test: export OPENBLAS_NUM_THREADS := 1
quick test: export MKL_NUM_THREADS := 1
# Many tests start Python afresh, and would each compile the package again.
quick test: export PYTHONDONTWRITEBYTECODE :=
quick test: export PATH := $(CURDIR)/$(BIN):$(PATH)

# For use between edits. It should end within 90 seconds on two cores.
quick: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy & types=$$!; $(BIN)/pytest -n 2 --dist worksteal; tests=$$?; wait $$types && exit $$tests

# Torch goes in first, at its pinned version, so that no dependency can pull in another build.
$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -c constraints.txt "$$(grep '^torch==' constraints.txt)"
	$(BIN)/python -m pip install -c constraints.txt -e ".[test]"
	touch $@

# The two ends of the versions that we allow, each in a fresh environment of several gigabytes.
test-lowest: PINS := -c constraints-lowest.txt
test-lowest test-newest:
	$(PYTHON) -m venv --clear .venv-$@
	.venv-$@/bin/python -m pip install $(PINS) -e ".[test]"
	PATH="$(CURDIR)/.venv-$@/bin:$$PATH" OMP_NUM_THREADS=1 pytest -n 2 --dist worksteal
