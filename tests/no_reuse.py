"""A pytest plug-in for `make test-fallback`, which runs the tests as on a JAX whose jaxprs we cannot read."""

from jaxcg.core import jaxprs

jaxprs._Listing = None
