"""`block_cg` and `multishift_cg`, against dense solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.contract.padded import solve
from tests.support import in_float32, path_laplacian, with_spectrum

N = 60
A = with_spectrum(np.geomspace(1, 1e3, N))
B = np.random.default_rng(1).standard_normal((N, 6))


@pytest.mark.parametrize(
    "dtype, rtol, M", [(np.float64, 1e-10, "jacobi"), in_float32(np.float32, 1e-4, None)]
)
def test_awkward_columns_cause_no_breakdown(dtype, rtol, M):
    u, v, eigenvector = B[:, 0], B[:, 1], np.linalg.eigh(A)[1][:, -1]
    columns = np.stack([u, u, 0 * u, 1e-20 * v, 1e20 * (u + v), eigenvector], 1).astype(dtype)
    X, info = jaxcg.block_cg(A.astype(dtype), columns, rtol=rtol, M=M)
    assert info.converged.shape == (6,) and info.converged.all()
    columns = columns.astype(float)
    assert np.all(
        np.linalg.norm(columns - A @ np.asarray(X), axis=0) <= 1.1 * rtol * np.linalg.norm(columns, axis=0)
    )
    assert info.iterations < solve("cg", A, u, rtol=rtol)[1].iterations


def test_the_block_shares_one_krylov_space():
    X, info = jaxcg.block_cg(A, B, rtol=1e-10)
    assert_allclose(X, np.linalg.solve(A, B), atol=1e-9)
    assert info.iterations <= 1.5 * N / 6


def test_each_column_has_its_own_status():
    columns = B.copy()
    columns[3, 2] = np.nan
    X, info = jaxcg.block_cg(A, columns, rtol=1e-10)
    assert info.status.tolist() == [Status.CONVERGED] * 2 + [Status.NON_FINITE] + [Status.CONVERGED] * 3
    assert np.isnan(X[:, 2]).all() and "First at [2]: NON_FINITE" in info.message
    assert_allclose(X[:, 3], np.linalg.solve(A, B[:, 3]), atol=1e-9)
    X, info = jaxcg.block_cg(A - 2 * np.eye(N), B, rtol=1e-10)
    assert np.all(info.status == Status.NOT_POSITIVE_DEFINITE) and np.isfinite(X).all()


def test_more_complex_columns_than_unknowns_in_a_pytree_from_a_warm_start():
    H, columns = (
        with_spectrum([1, 2, 5], complex_valued=True),
        np.random.default_rng(0).standard_normal((3, 8)),
    )
    X, info = jaxcg.block_cg(lambda v: {"u": H @ v["u"]}, {"u": columns}, {"u": columns}, rtol=1e-12)
    assert info.converged.all()
    assert_allclose(X["u"], np.linalg.solve(H, columns), atol=1e-11)


def test_a_block_with_a_null_space():
    X, info = jaxcg.block_cg(path_laplacian(N), B, null_space=[np.ones(N)], rtol=1e-10)
    assert info.converged.all()
    assert_allclose(X, np.linalg.pinv(path_laplacian(N), 1e-12) @ B, atol=1e-7)


def test_a_single_vector_is_refused():
    with pytest.raises(ValueError, match="`B`.*last axis.*jaxcg.cg"):
        jaxcg.block_cg(A, B[:, 0])


def test_shifts_in_any_order_cost_the_products_of_the_hardest():
    shifts, products = np.array([3.0, -0.5, 1e6, 0.0, 3.0]), []

    def counted(v):
        jax.debug.callback(lambda v: products.append(1), v)
        return A @ v

    X, info = jaxcg.multishift_cg(counted, B[:, 0], shifts, rtol=1e-10)
    jax.effects_barrier()
    assert info.converged.all()
    assert_allclose(X, [np.linalg.solve(A + s * np.eye(N), B[:, 0]) for s in shifts], atol=1e-9)
    assert (
        len(products) - len(shifts)
        <= 1.05 * solve("cg", A - 0.5 * np.eye(N), B[:, 0], rtol=1e-10)[1].iterations
    )


def test_a_bad_shift_spoils_no_other():
    X, info = jaxcg.multishift_cg(A, B[:, 0], [-5.0, np.nan, 1.0], rtol=1e-10)
    assert info.status.tolist() == [Status.NOT_POSITIVE_DEFINITE, Status.NON_FINITE, Status.CONVERGED]
    assert_allclose(X[2], np.linalg.solve(A + np.eye(N), B[:, 0]), atol=1e-9)


def test_the_derivative_in_the_shifts():
    shifts, b = np.array([2.0, 0.1]), B[:, 0]
    found = jax.jit(jax.grad(lambda s: (jaxcg.multishift_cg(A, b, s, rtol=1e-12)[0] @ b).sum()))(shifts)
    assert_allclose(found, [-jnp.sum(np.linalg.solve(A + s * np.eye(N), b) ** 2) for s in shifts])


def test_complex_shifts_are_refused():
    with pytest.raises(ValueError, match="`shifts`.*real"):
        jaxcg.multishift_cg(A, B[:, 0], [1j])
