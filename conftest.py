"""Settings shared by the tests and the docstring examples. Compiling takes most of their time."""

import gc
import os
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

# Each compiled kernel holds a few memory maps, of which Linux gives a process 65,530.
MAPS, MOST_MAPS = Path("/proc/self/maps"), 30_000


def pytest_addoption(parser):
    parser.addoption("--optimise-all", action="store_true", help="compile every test as users' programs are")


def configure(name, value):
    """Set an option of JAX's here, and in every process that a test starts."""
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)


def pytest_configure(config):
    """Let all tests of a run, in every process, share what they compile. Each run starts cold."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        configure("jax_compilation_cache_dir", folder.name)
        configure("jax_persistent_cache_min_compile_time_secs", 0)
    if hasattr(config, "workerinput"):
        keep_to_own_cores(
            int(config.workerinput["workerid"].removeprefix("gw")), config.workerinput["workercount"]
        )


def keep_to_own_cores(worker, workers):
    """XLA compiles on a thread for each core. Those of several workers would get in each other's way."""
    if hasattr(os, "sched_getaffinity") and (
        own := sorted(os.sched_getaffinity(0))[worker % workers :: workers]
    ):
        os.sched_setaffinity(0, own)


def is_optimised(item):
    return item.config.getoption("optimise_all") or item.get_closest_marker("optimised") is not None


def pytest_collection_modifyitems(items):
    """Run the optimised tests together, since a change between the two kinds drops all compiled programs."""
    items.sort(key=is_optimised, reverse=True)


def pytest_collection_finish():
    """Tracing makes millions of objects, so collect garbage less often, and skip what has been imported."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def precision(request):
    """Run tests in float64 unless they are marked `float32`, and examples in JAX's default."""
    default = isinstance(request.node, pytest.DoctestItem) or request.node.get_closest_marker("float32")
    jax.config.update("jax_enable_x64", not default)


@pytest.fixture(autouse=True)
def optimisation(request):
    """Compile without LLVM's optimisations, which is a third quicker, unless a test is marked `optimised`."""
    option, is_disabled = "jax_disable_most_optimizations", not is_optimised(request.node)
    if jax.config.values[option] != is_disabled:
        configure(option, is_disabled)
        jax.clear_caches()  # The caches in memory do not tell the two kinds apart.


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxcg=jaxcg)


@pytest.fixture(autouse=True)
def _release_compiled_code():
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()
