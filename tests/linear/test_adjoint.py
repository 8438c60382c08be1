"""Gradients through a matrix that is not symmetric, because boundary rows are rows of the identity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from benchmarks.systems import poisson
from tests.support import near_rounding, with_spectrum

INSIDE = np.pad(np.ones((10, 10), bool), 1).ravel()
RNG = np.random.default_rng(0)
B, WEIGHTS = INSIDE * RNG.standard_normal(144), RNG.standard_normal(144)


def with_identity_rows(A):
    return np.where(INSIDE[:, None], A, np.eye(144))


def assert_gradient(gradient, A, rtol):
    """The unknowns inside and on the boundary are compared apart, since they differ in scale."""
    found, exact = np.asarray(gradient(A)), np.linalg.solve(A.T, WEIGHTS)
    for part in INSIDE, ~INSIDE:
        assert_allclose(found[part], exact[part], atol=rtol * np.abs(exact[part]).max())


def gradient_by(solve, **options):
    loss = lambda b, A: jnp.real(WEIGHTS @ solve(A, b, **options)[0])
    return jax.jit(lambda A: jax.grad(loss)(jnp.asarray(B, A.dtype), A))


@near_rounding
@pytest.mark.parametrize(
    ("solve", "options"),
    [
        (lambda A, b: jaxcg.cg(lambda v: A @ v, b), {}),
        (jaxcg.cg, {"M": "jacobi", "rtol": 1e-5}),
    ],
    ids=["function", "M-and-rtol"],
)
def test_the_stiffness_may_have_any_scale_beside_the_ones(solve, options):
    gradient = gradient_by(solve, **options)
    for stiffness in 1e-6, 1, 2e11:
        assert_gradient(gradient, with_identity_rows(stiffness * poisson(12, 12).toarray()), 3e-3)


def test_an_indefinite_matrix():
    A = with_identity_rows(with_spectrum(np.r_[-np.linspace(1, 3, 5), np.linspace(1, 30, 139)]))
    assert_gradient(gradient_by(jaxcg.minres, rtol=1e-10), A, 1e-6)


def test_a_complex_matrix():
    A = with_identity_rows(with_spectrum(np.linspace(1, 30, 144), complex_valued=True))
    assert_gradient(gradient_by(jaxcg.cg, rtol=1e-10), A, 1e-8)


def test_the_adjoint_is_preconditioned():
    """Without `M`, 20 products would not do."""
    A = with_identity_rows(poisson(12, 12).toarray())
    M = np.linalg.inv(np.where(INSIDE, A, np.eye(144)))
    assert_gradient(gradient_by(jaxcg.cg, M=M, rtol=1e-10, derivative_maxiter=20), A, 1e-8)
