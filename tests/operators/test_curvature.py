"""Hessians, Gauss-Newton operators and Jacobians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.operators.jacobian import column_norms
from tests.support import compilations

RNG = np.random.default_rng(0)
A, X, V = RNG.standard_normal((5, 3)), RNG.standard_normal(3), RNG.standard_normal(3)


def model(x, A):
    return jnp.tanh(A @ x)


def cross_entropy(logits):
    return jax.nn.logsumexp(logits) - logits[0]


def test_the_hessian_of_a_pytree_with_arguments():
    H = jaxcg.hessian(lambda p, A: jnp.sum(jnp.exp(A @ p["x"])), {"x": X}, A)
    assert_allclose((H @ {"x": V})["x"], A.T @ (np.exp(A @ X) * (A @ V)))


def test_a_complex_hessian_is_that_of_the_real_and_imaginary_parts():
    H = jaxcg.hessian(lambda z: 3 * z.real**2 + z.real * z.imag + 5 * z.imag**2, 1 + 1j)
    assert_allclose(H(2 + 3j), (6 * 2 + 3) + (2 + 10 * 3) * 1j)


@pytest.mark.parametrize(
    "curvature, expected",
    [
        (lambda x: jaxcg.hessian(lambda x: jnp.sum(jnp.exp(2 * x)) / 4, x), lambda x: np.exp(2 * x)),
        (lambda x: jaxcg.gauss_newton(jnp.exp, lambda y: y @ y / 2, x), lambda x: np.exp(2 * x)),
    ],
    ids=["hessian", "gauss_newton"],
)
def test_a_new_point_does_not_recompile_a_jitted_caller(curvature, expected):
    solve = jax.jit(lambda H: jaxcg.cg(H, V, rtol=1e-12)[0])
    solve(curvature(X))
    with compilations() as compiled:
        found = solve(curvature(2 * X))
    assert not compiled
    assert_allclose(found, V / expected(2 * X))


@pytest.mark.parametrize("loss", [cross_entropy, lambda y, A: cross_entropy(y)], ids=["alone", "with args"])
def test_gauss_newton_is_the_fisher_information_of_a_softmax(loss):
    y = np.tanh(A @ X)
    J, p = (1 - y**2)[:, None] * A, np.exp(y) / np.exp(y).sum()
    assert_allclose(jaxcg.gauss_newton(model, loss, X, A) @ V, J.T @ (np.diag(p) - np.outer(p, p)) @ J @ V)


def test_gauss_newton_of_a_complex_model_with_only_a_reverse_rule():
    C, z = A + 1j * A[::-1], X + 1j * V
    linear = jax.custom_vjp(lambda z: C @ z)
    linear.defvjp(lambda z: (C @ z, None), lambda _, w: (C.T @ w,))
    G = jaxcg.gauss_newton(linear, lambda y: jnp.vdot(y, y).real / 2, z)
    assert_allclose(G @ z, C.conj().T @ C @ z)


def test_column_norms_are_within_a_small_factor_at_any_scale():
    B = RNG.standard_normal((30, 200)) * np.geomspace(1e-200, 1e200, 200)
    found = column_norms(lambda w: B.T @ w, jnp.zeros(30), probes=8) / np.hypot.reduce(B, axis=0)
    assert 0.2 < found.min() and found.max() < 2.5 and abs(np.mean(found**2) - 1) < 0.2


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="`fun` must return a real scalar"):
        jaxcg.hessian(jnp.sin, X)
    with pytest.raises(TypeError, match="`loss` must be a function"):
        jaxcg.gauss_newton(jnp.sin, X, jnp.sum)
    with pytest.raises(TypeError, match="`model` must return floating-point"):
        jaxcg.gauss_newton(lambda x: (x, jnp.arange(3)), lambda y: y[0].sum(), X)
    with pytest.raises(ValueError, match="`v` must have the shape"):
        jaxcg.hessian(cross_entropy, X) @ np.ones(4)
