"""Settings shared by the tests and the docstring examples."""

import os
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.sweeps import is_sweep


def pytest_configure(config):
    """Let all tests of a run, in every process, share what they compile. Each run starts cold."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        for name, value in {
            "compilation_cache_dir": folder.name,
            "persistent_cache_min_compile_time_secs": 0,
        }.items():
            os.environ[f"JAX_{name.upper()}"] = str(value)
            jax.config.update(f"jax_{name}", value)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if is_sweep(item.nodeid):
            item.add_marker("sweep")


@pytest.fixture(autouse=True)
def precision(request):
    """Run tests in float64 unless they are marked `float32`, and examples in JAX's default."""
    default = isinstance(request.node, pytest.DoctestItem) or request.node.get_closest_marker("float32")
    jax.config.update("jax_enable_x64", not default)


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxcg=jaxcg)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables exhaust the memory maps that a process may hold."""
    yield
    jax.clear_caches()
