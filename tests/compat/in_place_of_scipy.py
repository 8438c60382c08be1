"""A pytest plugin that puts the drop-ins in place of SciPy's functions, for SciPy's own tests."""

import functools

import pytest
import scipy.optimize
import scipy.sparse.linalg._isolve

from jaxcg.compat import scipy as ours

METHODS = ("l-bfgs-b", "tnc", "cg", "bfgs", "newton-cg", "trust-ncg")
original_cg, original_minimize, calls = scipy.sparse.linalg.cg, scipy.optimize.minimize, []


@functools.wraps(original_cg)
def cg(*args, **options):
    calls.append("cg")
    return ours.cg(*args, **options)


@functools.wraps(original_minimize)
def minimize(fun, x0, args=(), method=None, *more, **options):
    known = METHODS if options.get("bounds") is None else METHODS[:2]
    if options.get("constraints") or not (method is None or str(method).lower() in known):
        return original_minimize(fun, x0, args, method, *more, **options)
    calls.append("minimize")
    return ours.minimize(fun, x0, args, method, *more, **options)


scipy.sparse.linalg._isolve.cg, scipy.optimize.minimize = cg, minimize
try:
    from scipy._lib._array_api import xp_capabilities_table
except ImportError:
    xp_capabilities_table = {}
for new, old in (cg, original_cg), (minimize, original_minimize):
    if old in xp_capabilities_table:
        xp_capabilities_table[new] = xp_capabilities_table[old]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Print the outcome of each test that reached a drop-in."""
    report = yield
    if call.when == "call" and calls:
        print(f"\nDROP-IN {report.outcome} {item.nodeid.partition('::')[2]}")
        calls.clear()
    return report
