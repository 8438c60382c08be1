"""SciPy's `LinearOperator` and PyAMG's solvers as operators."""

import jax
import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import jaxcg
from benchmarks.systems import poisson, relative_residual
from tests.support import compilations


@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_products_batches_and_transposes(factor):
    rng = np.random.default_rng(0)
    A, X, y = factor * rng.random((3, 5)), rng.random((5, 2)) + 1j * rng.random((5, 2)), rng.random(3) + 1j
    op = jaxcg.as_operator(aslinearoperator(A))
    np.testing.assert_allclose(op @ X, A @ X)
    np.testing.assert_allclose(jax.vmap(op)(X.real.T), (A @ X.real).T)
    np.testing.assert_allclose(jax.linear_transpose(op, X[:, 0])(y)[0], A.T @ y)


@pytest.mark.float32
def test_float64_survives_the_callback_of_a_long_vector():
    x = np.random.default_rng(0).random(300_000)
    with jax.enable_x64():
        y = jaxcg.as_operator(LinearOperator((len(x), len(x)), lambda v: 3 * v)) @ x
    np.testing.assert_array_equal(y, 3 * x)


@pytest.mark.float32
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_factor_in_single_precision_serves_as_M(dtype):
    A, b = poisson(6, 6).astype(dtype), np.ones(36, dtype)
    x, info = jaxcg.cg(A, b, M=LinearOperator(A.shape, splu(A.tocsc()).solve, dtype=dtype))
    assert info.converged and info.iterations == 1
    np.testing.assert_allclose(x, np.linalg.solve(A.toarray(), b), rtol=1e-5)


def test_a_matrix_in_single_precision_does_not_round_a_vector_in_double():
    x = np.array([np.pi, np.e])
    np.testing.assert_array_equal(jaxcg.as_operator(aslinearoperator(np.eye(2, dtype=np.float32))) @ x, x)


def test_what_needs_the_transpose_asks_for_rmatvec():
    op = jaxcg.as_operator(LinearOperator((2, 2), np.cumsum, dtype=float))
    for needs_it in jax.grad(lambda v: (op @ v).sum()), lambda b: jaxcg.cgls(op, b):
        with pytest.raises(TypeError, match="rmatvec"):
            needs_it(np.ones(2))


def test_solve_and_gradient_with_pyamg():
    A, b = poisson(12, 12), np.ones(144)
    linear = LinearOperator(A.shape, lambda v: A @ v)
    M = pyamg.smoothed_aggregation_solver(sp.csr_matrix(A, dtype=np.float32))
    solve = jax.jit(lambda b: jaxcg.cg(linear, b, M=M, rtol=1e-10))
    x, info = solve(b)
    assert relative_residual(A, x, b) <= 1e-10 and info.iterations < 15
    with compilations() as seen:
        solve(2 * b)
    assert not seen
    np.testing.assert_allclose(jax.grad(lambda b: solve(b)[0].sum())(b), np.linalg.solve(A.toarray(), b))
