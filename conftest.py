"""Settings shared by the tests and the docstring examples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.sweeps import is_sweep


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
