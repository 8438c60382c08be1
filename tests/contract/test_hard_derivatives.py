"""Derivatives that solvers get wrong, for every linear solver, against closed forms and a dense solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxcg
from tests.contract.padded import bound, gradients
from tests.contract.solvers import SOLVERS, names_with
from tests.support import A2, B2, X2, in_float32, scaled_system, with_spectrum

D5 = np.arange(1.0, 6.0)


def each_rule(*traits):
    """Run a test on each rule for the derivative: that of `cg` in float64, and all of them in float32."""
    cases = map(in_float32, names_with("linear", *traits, but=["variant"]))
    return pytest.mark.parametrize("name", [*cases, pytest.param("cg", id="cg-float64")])


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=1e-7 if jax.config.jax_enable_x64 else 1e-4)


@each_rule()
def test_the_scale_of_the_loss_does_not_matter(name):
    A, _, s = scaled_system()
    options = bound(name, {"M": np.diag(1 / A.diagonal().astype(float))}, {})
    for c in (1e-25, 1e-8, 1.0, 1e25):
        found = gradients(name, np.float64(A), np.ones(20), c, **options)["b"]
        assert_allclose(np.float64(found) / c, s, rtol=bound(name, 1e-4, 1e-3))


@each_rule()
def test_a_gradient_that_underflows_is_zero(name):
    assert not gradients(name, 1e8 * A2, B2, 1e-304 if jax.config.jax_enable_x64 else 1e-34)["b"].any()


@each_rule()
def test_atol_does_not_reach_the_derivative(name):
    assert_close(gradients(name, np.diag(D5), D5, 1e-8, atol=1e-6)["b"], 1e-8 / D5)


@each_rule("maxiter")
def test_maxiter_does_not_reach_the_derivative(name):
    assert_close(gradients(name, np.diag(D5), np.eye(5)[0], maxiter=1)["b"], 1 / D5)
    assert_close(np.sum(gradients(name, A2, B2, maxiter=1)["A"] * A2), -8 / 11)


def test_maxiter_does_not_reach_a_tangent():
    total = lambda t, b: jaxcg.cg(t * A2, b, maxiter=1)[0].sum()
    assert_close(np.append(*jax.jit(jax.jacfwd(total, (0, 1)))(1.0, B2)), np.array([-8, 2, 3]) / 11)


@each_rule("x0")
def test_the_start_has_no_effect(name):
    found = gradients(name, A2, B2, x0=B2)
    assert_close(np.sum(found["A"] * A2), -8 / 11)
    assert not found["x0"].any()


@each_rule("M")
def test_the_backward_solve_is_preconditioned_and_the_preconditioner_has_no_effect(name):
    d = np.array([1, 1e2, 1e4, 1e6])
    found = gradients(name, np.diag(d), d, M=np.diag(1 / d), derivative_maxiter=1)
    assert_close([found["b"], -found["A"].diagonal()], [1 / d] * 2)
    assert not found["M"].any()


def as_tangent_solve(solve):
    """Return the gradient of the sum of the root of `A2 x - b`."""
    found = lambda f, x: jnp.asarray(X2)
    root = lambda b: lax.custom_root(lambda x: A2 @ x - b, jnp.zeros(2), found, solve)
    return jax.jit(jax.grad(lambda b: root(b).sum()))(B2)


@pytest.mark.parametrize("options", [{}, {"check": True, "null_space": [np.zeros(2)], "maxiter": 9}])
def test_cg_serves_as_the_tangent_solve_of_a_root(options):
    assert_close(as_tangent_solve(lambda g, y: jaxcg.cg(g, y, **options)[0]), np.array([2, 3]) / 11)


@pytest.mark.parametrize("name", ["block_cg", "multishift_cg", "steihaug_cg", "conjugate_directions", "cgls"])
def test_a_solver_that_cannot_be_transposed_says_so(name):
    with pytest.raises(TypeError, match=f"jaxcg.{name}` cannot be transposed.*custom_linear_solve"):
        as_tangent_solve(lambda g, y: SOLVERS[name].solve(g, y)[0])


def test_the_advice_for_such_a_solver_works():
    solve = lambda A, b: jaxcg.cgls(A, b)[0]
    assert_allclose(
        as_tangent_solve(lambda g, y: lax.custom_linear_solve(g, y, solve, solve)), [2 / 11, 3 / 11]
    )


def test_a_custom_inner_product():
    @jax.jit
    def gradient(W):
        solve = lambda b: jaxcg.cg(jnp.linalg.solve(W, A2), b, inner=lambda u, v: u @ W @ v)[0]
        return jax.grad(lambda b: solve(b).sum())(B2)

    for W in np.diag([1.0, 10.0]), np.array([[1.0, -2.0], [-2.0, 10.0]]):
        assert_close(gradient(W), W @ np.linalg.solve(A2, np.ones(2)))


def test_the_gradient_and_both_modes_of_the_hessian_in_complex_entries_equal_those_of_a_dense_solve():
    A, rng = with_spectrum([1, 2, 5], complex_valued=True), np.random.default_rng(1)
    changes, b = (1 + 0.5j) * rng.standard_normal((2, 3, 3)), (1 + 0.5j) * rng.standard_normal(3)

    def derivatives(solve):
        loss = lambda t: jnp.sum(jnp.abs(solve(A + jnp.tensordot(t, changes, 1), b + t[0]) - 1) ** 3)

        @jax.jit
        def all_three(t):
            gradient, forward = jax.linearize(jax.grad(loss), t)
            return gradient, forward(changes[:, 0, 0].real), *jax.linear_transpose(forward, t)(t + 1)

        return all_three(jnp.zeros(2))

    found = derivatives(lambda A, b: jaxcg.cg(A, b, rtol=1e-13)[0])
    assert_allclose(found, derivatives(jnp.linalg.solve), rtol=1e-9)
