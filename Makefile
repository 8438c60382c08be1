# Every target sets up its own environment under .venv on first use.
PYTHON ?= python3
# The lower bounds have no wheels for a newer one.
OLDEST_PYTHON ?= python3.11
VENV ?= .venv
BIN := $(VENV)/bin

# These two, where a machine sets them, slow NumPy down and would flatter us.
BENCH := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m
# Idle BLAS threads spin, and take cores from the other test processes.
test test-oldest: export OPENBLAS_NUM_THREADS = 1
PYTEST = pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

BENCHMARKS ?= linear.iteration linear.preconditioners linear.many_solves linear.drop_ins \
	simulation.design_step simulation.sparse_newton simulation.roots \
	optimisation.trust optimisation.cutest optimisation.nist optimisation.bounded optimisation.training \
	compilation.first_call compilation.networks

.PHONY: demo test test-quick test-debug test-fallback test-oldest test-accelerators lint docs bench bench-device check-device wheel

demo: $(VENV)/has-examples
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	$(BIN)/$(PYTEST)

# The rules that are tables, the messages for mistakes, the stored formats, and a few runs of each layer.
QUICK = tests/linear/test_convergence.py tests/line_search tests/contract/test_mistakes.py \
	tests/linear/test_cg_*.py tests/nonlinear/test_arguments.py tests/nonlinear/test_newton_check.py \
	tests/nonlinear/test_least_squares.py::test_awkward_residuals tests/core/test_watching.py \
	tests/optax/test_format.py tests/nonlinear/test_stepping.py tests/preconditioners/test_multigrid.py \
	tests/operators/test_convert.py jaxcg/nonlinear/minimize.py
test-quick:
	$(MAKE) test ARGS="$(QUICK)"

test-debug:
	PYTEST_ADDOPTS="-p tests.debug_modes" $(MAKE) test

# The contract, as on a JAX whose jaxprs cannot be read.
test-fallback:
	PYTEST_ADDOPTS="-p tests.no_reuse" $(MAKE) test ARGS="tests/contract tests/core/test_jaxprs.py"

# The tests that ARGS names, or all, on the lower bounds in pyproject.toml.
test-oldest: $(BIN)/uv
	$(BIN)/uv venv -q --allow-existing --python $(OLDEST_PYTHON) $(VENV)-oldest
	$(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
		| sed 's/>=/==/' > $(VENV)-oldest/bounds.txt
	$(BIN)/uv pip install -q --python $(VENV)-oldest -c $(VENV)-oldest/bounds.txt -e ".[test]"
	$(VENV)-oldest/bin/$(PYTEST)

# XLA's compilers for an A100 and a TPU v5e, each in an environment of its own, with the network cut off.
test-accelerators: $(BIN)/uv
	set -e; for pair in cuda:cuda13 tpu:tpu; do \
		platform=$${pair%:*}; \
		$(BIN)/uv venv -q --allow-existing --python $(BIN)/python $(VENV)-$$platform; \
		$(BIN)/uv pip install -q --python $(VENV)-$$platform "jax[$${pair#*:}]" pytest -e .; \
		run="env ACCELERATOR=$$platform TPU_SKIP_MDS_QUERY=1 JAX_PLATFORMS=cpu unshare --net --map-root-user \
			$(VENV)-$$platform/bin/pytest -q tests/for_accelerators.py"; \
		$$run $(ARGS); JAX_NUM_CPU_DEVICES=4 $$run -k four_devices; done

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# The two sweeps that only count, and compile hundreds of programs, do without optimisation.
bench: $(VENV)/has-examples $(VENV)/has-peers
	set -e; for name in $(BENCHMARKS); do \
		JAX_DISABLE_MOST_OPTIMIZATIONS=$$(case $$name in *.trust|*.cutest) echo 1;; *) echo 0;; esac) \
		$(BENCH) benchmarks.$$name; done

# JAX names the build for your device, such as 'jax[cuda13]' or 'jax[tpu]'.
JAX ?= jax
check-device: MODULE = check_device
bench-device: MODULE = device
check-device bench-device: $(VENV)/has-lineax
	$(BIN)/uv pip install -q --python $(VENV) "$(JAX)"
	$(BENCH) benchmarks.$(MODULE)

# Builds the wheel, and runs the README's first example on it, away from the checkout.
wheel: $(BIN)/uv
	$(BIN)/uv build -q --wheel --python $(BIN)/python
	$(BIN)/uv venv -q --clear --python $(BIN)/python $(VENV)-wheel
	$(BIN)/uv pip install -q --python $(VENV)-wheel dist/jaxcg-*.whl
	awk '/^```python/ {inside = 1; next} inside && /^```/ {exit} inside' README.md | $(VENV)-wheel/bin/python -I -

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q uv

$(VENV)/has-peers: benchmarks/requirements.txt $(BIN)/uv
	$(BIN)/uv pip install -q --python $(VENV) -r $<
	touch $@

$(VENV)/has-%: pyproject.toml $(BIN)/uv
	$(BIN)/uv pip install -q --python $(VENV) -e ".[$*]"
	touch $@
