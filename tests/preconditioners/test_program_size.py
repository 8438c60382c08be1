"""Budgets for the kernels of a refresh and of an application, which set the time to compile them."""

import jax
import numpy as np
import pytest

import jaxcg
from benchmarks.systems import poisson
from jaxcg import preconditioners


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return A[order][:, order]


def kernels(fun, *args):
    return jax.jit(fun).lower(*args).compile().as_text().count(" fusion(")


@pytest.mark.optimised
@pytest.mark.skipif(
    jax.__version_info__ < (0, 12, 2), reason="older compilers need a kernel for each barrier"
)
@pytest.mark.parametrize(
    ("name", "make", "in_refresh", "in_application"),
    [
        ("multigrid", lambda: poisson(100, 100), 72, 52),
        ("multigrid", lambda: poisson(24, 24, 24), 88, 56),
        ("multigrid", lambda: shuffled(poisson(70, 70)), 125, 38),
        ("cholesky", lambda: poisson(70, 70), 90, 42),
    ],
    ids=["grid", "cube", "aggregates", "cholesky"],
)
def test_the_budget_of_kernels(name, make, in_refresh, in_application):
    op = jaxcg.as_operator(make())
    M = getattr(preconditioners, name)(op)
    assert kernels(type(M).refresh, M, op) <= in_refresh
    assert kernels(lambda M, v: M @ v, M, np.ones(op.shape[0])) <= in_application
