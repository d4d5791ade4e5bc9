PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-platforms lint docs bench

demo: .venv/with-plot
	$(BIN)/python docs/demo.py

test: .venv/with-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

# This takes about 40 minutes, half of it in the emulated ARM.
test-platforms:
	for name in lowest numba avx2 free-threaded windows arm; do .ci/platform $$name || exit; done

# mypy cannot follow the mapping of kernels/ into the package, so it checks an installed copy.
lint: .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/pip install --quiet --no-deps --target build/installed .
	cd build/installed && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p asyncprox

docs: .venv/with-docs
	$(BIN)/python -m sphinx -q -W --keep-going docs build/docs

# Where they are set, these two variables slow the peers down.
bench: .venv/with-bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python bench/sparse_pca.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
