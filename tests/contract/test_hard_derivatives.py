"""Derivatives that solvers get wrong, for every linear solver, against closed forms and a dense solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxcg
from tests.contract.linear import TABLE, bound, solvers_with
from tests.support import A2, B2, X2, scaled_system, with_spectrum

D5 = np.arange(1.0, 6.0)
each_solver = solvers_with()


def total(solve, *args, **options):
    return solve(*args, **options)[0].sum()


def assert_close(solve, found, expected):
    assert_allclose(found, expected, rtol=bound(solve, 1e-7, 1e-4))


@pytest.mark.float32
@each_solver
def test_the_scale_of_the_loss_does_not_matter(solve):
    A, M, s = scaled_system()
    options = bound(solve, {"M": M}, {})
    gradient = jax.jit(jax.grad(lambda b, c: c * total(solve, A, b, **options)))
    for c in (1e-25, 1e-8, 1.0, 1e25):
        assert_allclose(np.asarray(gradient(jnp.ones(20), c), float) / c, s, rtol=bound(solve, 1e-4, 1e-3))


@pytest.mark.float32
@each_solver
def test_a_gradient_that_underflows_is_zero(solve):
    assert not np.any(jax.grad(lambda b: 1e-34 * total(solve, 1e8 * A2, b))(B2))


@each_solver
def test_atol_does_not_reach_the_derivative(solve):
    assert_close(solve, jax.grad(lambda b: 1e-8 * total(solve, np.diag(D5), b, atol=1e-6))(D5), 1e-8 / D5)


@solvers_with("maxiter")
def test_maxiter_does_not_reach_the_derivative(solve):
    for mode in jax.jacfwd, jax.jacrev:
        assert_close(solve, mode(lambda b: total(solve, np.diag(D5), b, maxiter=1))(np.eye(5)[0]), 1 / D5)
        assert_close(solve, mode(lambda t: total(solve, t * A2, B2, maxiter=1))(1.0), -8 / 11)


@solvers_with("x0")
def test_the_start_has_no_effect(solve):
    assert_close(solve, jax.grad(lambda t: total(solve, t * A2, B2, x0=t * B2))(1.0), -8 / 11)
    assert jax.grad(lambda t: total(solve, A2, B2, x0=t * B2))(1.0) == 0


@solvers_with("M")
def test_the_preconditioner_has_no_effect(solve):
    assert_close(solve, jax.grad(lambda t: total(solve, t * A2, B2, M=lambda r: r / t))(1.0), -8 / 11)
    assert jax.grad(lambda t: total(solve, A2, B2, M=lambda r: r / t))(1.0) == 0


@solvers_with("M")
def test_the_backward_solve_is_preconditioned(solve):
    d = np.array([1, 1e2, 1e4, 1e6])
    assert_close(
        solve,
        jax.grad(lambda b: total(solve, np.diag(d), b, M=np.diag(1 / d), derivative_maxiter=1))(d),
        1 / d,
    )


@solvers_with("null_space", but=["block_cg"])
def test_cg_serves_as_the_tangent_solve_of_a_root(solve):
    assert_close(solve, as_tangent_solve(lambda g, y: solve(g, y)[0]), np.array([2, 3]) / 11)


def as_tangent_solve(solve):
    """Return the gradient of the sum of the root of `A2 x - b`."""
    found = lambda f, x: jnp.asarray(X2)
    return jax.grad(lambda b: lax.custom_root(lambda x: A2 @ x - b, jnp.zeros(2), found, solve).sum())(B2)


@pytest.mark.parametrize("name", ["block_cg", "multishift_cg", "steihaug_cg", "conjugate_directions", "cgls"])
def test_a_solver_that_cannot_be_transposed_says_so(name):
    with pytest.raises(TypeError, match=f"jaxcg.{name}` cannot be transposed.*custom_linear_solve"):
        as_tangent_solve(lambda g, y: TABLE[name][0](g, y)[0])


def test_the_advice_for_such_a_solver_works():
    solve = lambda A, b: jaxcg.cgls(A, b)[0]
    assert_allclose(
        as_tangent_solve(lambda g, y: lax.custom_linear_solve(g, y, solve, solve)), [2 / 11, 3 / 11]
    )


@solvers_with("inner")
def test_a_custom_inner_product(solve):
    @jax.jit
    def gradient(W):
        return jax.grad(lambda b: total(solve, jnp.linalg.solve(W, A2), b, inner=lambda u, v: u @ W @ v))(B2)

    for W in np.diag([1.0, 10.0]), np.array([[1.0, -2.0], [-2.0, 10.0]]):
        assert_close(solve, gradient(W), W @ np.linalg.solve(A2, np.ones(2)))


@each_solver
def test_gradient_and_hessian_in_complex_entries_equal_those_of_a_dense_solve(solve):
    A, rng = with_spectrum([1, 2, 5], complex_valued=True), np.random.default_rng(1)
    changes, b = (1 + 0.5j) * rng.standard_normal((2, 3, 3)), (1 + 0.5j) * rng.standard_normal(3)

    def derivatives(solve):
        loss = lambda t: jnp.sum(jnp.abs(solve(A + jnp.tensordot(t, changes, 1), b + t[0]) - 1) ** 3)
        gradient = lambda t: (jax.grad(loss)(t),) * 2
        return np.vstack(jax.jit(jax.jacfwd(gradient, has_aux=True))(jnp.zeros(2)))

    found = derivatives(lambda A, b: solve(A, b, rtol=1e-13)[0])
    assert_allclose(found, derivatives(jnp.linalg.solve), rtol=1e-9)
