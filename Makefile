PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs test test-oldest benchmarks clean

demo: $(VENV)/.installed
	$(BIN)/stream-mcdc demo

# The manual as a site, in build/site. To read it with search: .venv/bin/mkdocs serve
docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build

test: $(VENV)/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadgroup

# The library and the table commands, on the lower bounds in pyproject.toml. The longest runs are left out,
# and so is a sparse check that scikit-learn 1.6 also applies to estimators that take no sparse input.
OLDEST := .cache/oldest
OLDEST_TESTS ?= tests/core tests/encoding tests/paper tests/batch tests/online tests/files tests/cli \
	tests/formats/test_models.py tests/test_partitioning.py tests/test_persistence.py \
	--ignore tests/online/test_bounds.py --ignore tests/cli/test_processes.py \
	--ignore tests/online/test_quality.py --ignore tests/batch/test_trust.py \
	--deselect tests/core/test_lanes.py::test_a_numba_that_has_moved \
	--deselect tests/cli/test_main.py::test_the_batch_commands_import \
	--deselect tests/online/test_clusterer.py::test_results_do_not_depend_on_the_hash_seed \
	-k 'not check_sample_weight_equivalence_on_sparse_data'

test-oldest: $(VENV)/.installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST) --resolution lowest-direct --only-binary :all: \
		--no-binary stream-mcdc --editable '.[avro,prometheus,dask,plots,test]'
	NUMBA_CACHE_DIR=$(OLDEST)/kernels STREAM_MCDC_DATA= $(OLDEST)/bin/pytest -q -p no:cacheprovider $(OLDEST_TESTS)

# The peers that the scripts in benchmarks/ compare with; see docs/benchmarks.md.
benchmarks: $(VENV)/.installed-peers
	$(BIN)/python -m benchmarks.speed

clean:
	rm -rf $(VENV) .cache build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
