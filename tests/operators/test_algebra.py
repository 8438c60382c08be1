"""Operators made from operators, against the same arithmetic on dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxcg

A, B = np.random.default_rng(0).standard_normal((2, 5, 5)) * (np.tri(5, k=1) - np.tri(5, k=-2))
V = np.arange(1.0, 6)
FORMS = {
    "dense": jaxcg.as_operator,
    "sparse": lambda a: jaxcg.as_operator(sp.csr_array(a)),
    "function": lambda a: jaxcg.as_operator(jax.tree_util.Partial(jnp.matmul, jnp.asarray(a))),
    "jacobian": lambda a: jaxcg.jacobian(lambda x: a @ x**2 / 2, np.ones(a.shape[1])),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_operation_on_concrete_and_on_traced_operators(form):
    def apply(a, b, t):
        return ((t * a - b.T / 2).shifted(t) @ (a + b) + (-a).shifted(1)).T @ V

    identity = np.eye(5)
    expected = lambda t: ((t * A - B.T / 2 + t * identity) @ (A + B) - A + identity).T @ V
    a, b = FORMS[form](A), FORMS[form](B)
    assert_allclose(apply(a, b, 3.0), expected(3))
    assert_allclose(jax.jit(jax.jacfwd(apply, 2))(a, b, 3.0), expected(1) - expected(0))
    assert "\n" not in repr(a) + repr(a + b) and len(repr(a)) < 80


def test_stored_matrices_stay_stored_so_that_a_factor_can_be_built_and_refreshed():
    K, lumps = FORMS["sparse"](A + A.T + 9 * np.eye(5)), sp.diags_array(V)
    M = jaxcg.preconditioners.cholesky(K + lumps)
    solve = jax.jit(lambda K, M, t: M.refresh((t * K + lumps).shifted(1.0)) @ V)
    assert_allclose(solve(K, M, 2.0), np.linalg.solve(2 * K.to_scipy().toarray() + np.diag(V + 1), V))
    hollow = FORMS["sparse"](np.eye(5, k=1))
    assert_allclose((1j * hollow).shifted(2).to_scipy().toarray(), 1j * np.eye(5, k=1) + 2 * np.eye(5))


def test_a_rectangular_jacobian_of_pytrees_gives_the_normal_equations():
    J = jaxcg.jacobian(lambda x, c: (A[:, :2] @ x["u"], c * x["v"]), {"u": np.ones(2), "v": 1.0}, 3.0)
    x, _ = jaxcg.cg((J.T @ J).shifted(0.5), J.T @ (V, 1.0), rtol=1e-12)
    assert_allclose(x["u"], np.linalg.solve(A[:, :2].T @ A[:, :2] + np.eye(2) / 2, A[:, :2].T @ V))
    assert x["v"] == pytest.approx(3 / 9.5) and repr(J) == "<Linear function of 6 × 3>"


def test_mistakes():
    a, wide = FORMS["dense"](A), FORMS["sparse"](A[:2])
    for cure, attempt in {
        "shifted": lambda: a + 1,
        "A @ B": lambda: a * a,
        "cannot be added": lambda: a + wide,
        "cannot be multiplied": lambda: a @ wide,
        "square": lambda: wide.shifted(1),
        "must be a scalar": lambda: a.shifted(V),
    }.items():
        with pytest.raises((TypeError, ValueError), match=cure):
            attempt()
