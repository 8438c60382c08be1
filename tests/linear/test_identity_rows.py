"""Stored matrices whose boundary values are held by rows of the identity, against dense solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxcg
from benchmarks.simulation.advection import on_grid
from benchmarks.systems import laplacian, poisson
from jaxcg import Status, preconditioners


def with_rim(n, stiffness=1.0):
    """Return the matrix, with stored zeros in its boundary rows, and its symmetric twin."""
    free, A = np.pad(np.ones((n - 2, n - 2), bool), 1).ravel(), stiffness * poisson(n, n)
    rows, columns = A.tocoo().coords
    kept = lambda where: sp.csr_array(
        (np.where(where, A.data, ~free[rows] * (rows == columns)), (rows, columns))
    )
    return kept(free[rows]), kept(free[rows] & free[columns])


@pytest.mark.parametrize("transposed", [False, True])
def test_the_solution_and_its_gradient_in_every_stored_entry_take_the_twins_iterations(transposed):
    A, twin = with_rim(10, stiffness=1e3)
    A, (b, weights) = A.T.tocsr() if transposed else A, np.random.default_rng(0).standard_normal((2, 100))
    op, M = jaxcg.as_operator(A), preconditioners.cholesky(A)

    def loss(data, b):
        new = op.with_values(data)
        x, info = jaxcg.cg(new, b, M=M.refresh(new), rtol=1e-10, derivative_maxiter=2, history="iterates")
        return weights @ x, (x, info)

    (by_data, by_b), (x, info) = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(2 * A.data, b)
    expected, adjoint = np.linalg.solve(2 * A.toarray(), b), np.linalg.solve(2 * A.T.toarray(), weights)
    assert (
        info.converged and info.iterations == 1 and info.tolerance == pytest.approx(1e-10 * np.linalg.norm(b))
    )
    assert info.residual_norm == pytest.approx(np.linalg.norm(b - 2 * A @ x), abs=1e-11)
    rows, columns = A.tocoo().coords
    for found, right in (x, expected), (info.history.x[-1], expected), (by_b, adjoint):
        assert_allclose(found, right, atol=1e-10)
    assert_allclose(by_data, -adjoint[rows] * expected[columns], atol=1e-10)
    assert_allclose(M @ b, np.linalg.solve(twin.toarray(), b), atol=1e-12)


@pytest.mark.float32
def test_a_dense_matrix_in_any_units_with_a_start_and_with_a_nan():
    b = np.pad(np.zeros((8, 8)), 1, constant_values=(1, 2)).ravel()
    for stiffness in 1e-9, 1.0, 1e9:
        A = with_rim(10, stiffness)[0].toarray()
        x, info = jaxcg.cg(A, b, np.ones(100))
        assert info.converged and info.residual_norm <= info.tolerance
        assert_allclose(x, np.linalg.solve(A, b), atol=1e-4)
    x, info = jaxcg.cg(A, np.append(np.nan, b[1:]), np.ones(100))
    assert info.status == Status.NON_FINITE and np.isnan(x).all()


@pytest.mark.parametrize("name", [name for name in preconditioners.__all__ if name.islower()])
def test_every_preconditioner_takes_the_form(name):
    A = with_rim(6)[0]
    assert jax.eval_shape(lambda b: jaxcg.cg(A, b, M=name, rtol=1e-8)[0], np.ones(36)).shape == (36,)


def test_cg_says_that_a_matrix_is_not_symmetric_only_if_it_is_not():
    for A, is_symmetric in (on_grid(8, 3), False), (poisson(8, 8), True), (-poisson(8, 8), True):
        info = jaxcg.cg(A.toarray(), np.ones(64), maxiter=2, rtol=1e-8)[1]
        assert not info.converged and info.asymmetric != is_symmetric
        assert ("`A` is not symmetric" in info.message) != is_symmetric
    assert "negate" in info.message


def test_a_negative_definite_laplacian_gets_a_preconditioner_in_the_drop_in():
    A, b = with_rim(34, stiffness=-1.0)[0], np.random.default_rng(0).standard_normal(34**2)
    x, _ = jaxcg.compat.jax.cg(A, b, M="auto", tol=1e-10, maxiter=15)
    assert_allclose(A @ x, b, atol=1e-8)
    with pytest.raises(ValueError, match="negate"):
        preconditioners.multigrid(A)
    M = preconditioners.auto(lambda u: -laplacian(u), like=(b := b.reshape(34, 34)))
    M = M.refresh(lambda u: -2 * laplacian(u))
    x, _ = jaxcg.compat.jax.cg(lambda u: -laplacian(u), b, M=M, tol=1e-8, maxiter=12)
    assert_allclose(jnp.negative(laplacian(x)), b, atol=1e-6)
