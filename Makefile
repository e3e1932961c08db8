# Each target installs what it needs into .venv first.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test floors gpu-check lint docs tutorials package

demo: .venv/has-blurid
	$(BIN)/blurid demo --overwrite

# The processes share the cores, so no thread may spin while it waits.
test: .venv/has-test
	OMP_WAIT_POLICY=PASSIVE OPENBLAS_THREAD_TIMEOUT=4 \
		$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# The tests, or those in TESTS, with the oldest versions that pyproject.toml allows. These hide the
# ones in .venv, so torch and what is built on it need not be installed twice.
floors: .venv/has-test .venv/floors
	PYTHONPATH="$(CURDIR)/.venv/floors" $(BIN)/python -m pytest $(TESTS)

# On a machine with a GPU: compare it with the CPU, time both, and print a table to send back.
gpu-check: .venv/has-test
	$(BIN)/python scripts/gpu_check.py
	$(BIN)/pytest --quiet -k gpu

lint: .venv/has-lint
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, in site/index.html. A broken link fails it.
docs: .venv/has-docs
	$(BIN)/mkdocs build --strict

# Run the tutorials, and put their output and their pictures in their pages.
tutorials: .venv/has-test
	REWRITE_TUTORIALS=1 $(BIN)/pytest tests/manual/test_tutorials.py

# A wheel built from the last commit runs the demo outside the checkout.
package: .venv/has-blurid
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && \
	$(BIN)/pip install --quiet --no-deps --target "$$folder" "git+file://$(CURDIR)" && \
	cd "$$folder" && "$(CURDIR)/$(BIN)/python" -m blurid demo

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-blurid: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable '.[$*]'
	touch $@

.venv/floors: pyproject.toml | .venv/has-test
	rm -rf $@
	$(BIN)/pip install --quiet --no-compile --target $@ \
		$$(sed -n '/torch/d; /deepinv/d; s/^    "\(.*\)>=\([0-9.]*\).*/\1==\2/p' $<)
