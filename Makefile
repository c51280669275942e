PYTHON ?= python3
BIN := .venv/bin
CORE := .venv/core
READY := .venv/ready

.PHONY: example test lowest frameworks lint docs benchmark speed install-check

example: $(CORE)
	$(BIN)/unbraid decouple examples/two-cubics.txt

test: $(READY)
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

# The oldest releases that pyproject.toml allows. Old packages use what the newest releases of
# their own dependencies deprecate, and old joblib forks, at which JAX warns.
LOWEST_TESTS ?= $(shell grep -v '^\#' .ci/lowest-tests)
lowest: .lowest/ready
	.lowest/bin/python -m pytest -q -W ignore::DeprecationWarning \
		-W 'ignore:os.fork() was called:RuntimeWarning' $(LOWEST_TESTS)

.lowest/ready: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear .lowest
	$(PYTHON) .ci/lowest.py > .lowest/pins.txt
	.lowest/bin/python -m pip install --quiet --requirement .lowest/pins.txt --editable .
	@touch $@

# The tests that need these skip without them.
frameworks: $(READY)
	$(BIN)/python -m pip install --quiet torch==2.13.0 jax

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/mkdocs build --strict

benchmark: $(READY)
	$(BIN)/python -m benchmarks.recovery
	$(BIN)/python -m benchmarks.ranks
	$(BIN)/python -m benchmarks.sparse
	$(BIN)/python -m benchmarks.honesty
	$(BIN)/python -m benchmarks.real
	$(BIN)/python -m benchmarks.dynamics
	$(BIN)/python -m benchmarks.blocks
	$(BIN)/python -m benchmarks.laws
	$(BIN)/python -m benchmarks.large
	$(BIN)/python -m benchmarks.slowest

# The peers get an environment of their own: one needs Python 3.12, and Tensor Fox asks for MKL.
speed: .peers/ready
	.peers/bin/python -m benchmarks.speed $(CASES)

.peers/ready: pyproject.toml
	$(PYTHON) -m venv .peers
	.peers/bin/python -m pip install --quiet --editable . tensorly 'decoupling; python_version >= "3.12"' \
		numba pandas scikit-learn matplotlib ipython
	.peers/bin/python -m pip install --quiet --no-deps TensorFox
	@touch $@

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

# The example needs only the library. The extras and the tools join it when first needed.
$(CORE): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("unbraid needs Python 3.11 or later: run make PYTHON=/path/to/python" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(READY): $(CORE)
	$(BIN)/python -m pip install --quiet --editable '.[all,dev]'
	@touch $@
