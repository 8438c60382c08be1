"""`auto` on functions that are no stencil. The expected values come from their hidden matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxcg
from benchmarks.simulation.advection import on_grid
from benchmarks.systems import poisson
from jaxcg import preconditioners as P
from tests.operators.test_probing import hidden


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sp.csr_array(A.tocsr()[order][:, order])


def test_fields_in_a_dict_are_joined_by_node_and_refreshed_under_jit():
    A = sp.kron([[2.0, 1], [1, 2]], shuffled(poisson(12, 12)), format="csr")
    f = lambda t: (
        lambda v: dict(zip("uv", jnp.split(t * hidden(A)(jnp.append(v["u"], v["v"])), 2), strict=True))
    )
    b = dict(zip("uv", np.random.default_rng(1).random((2, 144)), strict=True))
    M = P.auto(f(1.0), like=b)
    assert "sparse function" in str(M) and "\n" not in repr(M) and M.order is not None
    x = jax.jit(lambda M, t: M.refresh(f(t)) @ b)(M, 4.0)
    assert_allclose(4 * A @ np.append(x["u"], x["v"]), np.append(b["u"], b["v"]), atol=1e-8)


@pytest.mark.float32
def test_a_function_without_symmetry_and_with_a_dense_row_and_column():
    A = sp.lil_array(shuffled(on_grid(20, 3)))
    A[5], A[:, 5], A[5, 5] = 0.01, 0.02, 9
    b = np.ones(400)
    M = P.auto(hidden(A), like=b)
    x, info = jaxcg.gmres(hidden(A), b, M=M.refresh(hidden(A)), rtol=1e-4)
    assert info.converged and info.iterations <= 12 and "without symmetry" in str(M)


def test_a_pattern_of_the_callers_leaves_room_and_a_stored_matrix_takes_a_function():
    A, b = shuffled(poisson(8, 8)), np.ones(64)
    for M in P.auto(hidden(A + 0 * A), like=b, sparsity=A @ A), P.cholesky(A @ A):
        assert_allclose(A @ A @ (M.refresh(hidden(A @ A)) @ b), b, rtol=1e-6)


def test_dense_rows_of_a_jacobian_are_left_out():
    D = sp.vstack([sp.eye_array(300), 9 * shuffled(sp.eye_array(300) - sp.eye_array(300, k=1))])
    J = jaxcg.jacobian(lambda x: (hidden(D)(x), x.sum()), np.zeros(300))
    M, A = P.auto((J.T @ J).shifted(2.0)), D.T @ D + 2 * sp.eye_array(300)
    assert f"{A.nnz} entries" in str(M)
    values = np.linalg.eigvals(A @ np.asarray(M @ np.eye(300))).real
    assert values.max() < 5 * values.min()  # Without `M`, the ratio is 109.


def test_a_factor_is_shifted_where_the_matrix_is_indefinite():
    A = poisson(6, 6)
    inverse = P.cholesky(A).refresh(sp.csr_array(A - 0.45 * sp.eye_array(36))) @ np.eye(36)
    # The inverse of `A + s I` has the eigenvectors of `A`, and Jacobi would not tell them apart.
    values = np.linalg.eigvalsh(inverse)
    assert values[0] > 0 and values[-1] > 10 * values[0]
    assert_allclose(A @ inverse, inverse @ A, atol=1e-9)
