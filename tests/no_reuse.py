"""A pytest plug-in for `make test-fallback`, which runs the tests as on a JAX whose jaxprs we cannot read."""

from jaxcg.core import jaxprs


def pytest_configure():
    jaxprs._Listing = None
