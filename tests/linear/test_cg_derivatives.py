"""Derivatives of `cg`, against closed forms and those of a dense solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxcg
from tests.support import A2, B2, X2, path_laplacian, tridiagonal, with_spectrum

total = lambda *args, **options: jaxcg.cg(*args, **options)[0].sum()


def test_a_tangent_solve_may_have_options():
    options = {"check": True, "null_space": [np.zeros(2)], "maxiter": 9}

    def root(b):
        tangent_solve = lambda g, y: jaxcg.cg(g, y, **options)[0]
        return lax.custom_root(
            lambda x: A2 @ x - b, jnp.zeros(2), lambda f, x: jnp.asarray(X2), tangent_solve
        ).sum()

    assert_allclose(jax.grad(root)(B2), np.array([2, 3]) / 11)


@pytest.mark.parametrize("complex_valued", [False, True])
def test_gradient_and_hessian_equal_those_of_a_dense_solve_in_both_modes(complex_valued):
    A, rng = with_spectrum([1, 2, 5], complex_valued=complex_valued), np.random.default_rng(1)
    unit = 1 + 0.5j if complex_valued else 1
    changes, b = unit * rng.standard_normal((2, 3, 3)), unit * rng.standard_normal(3)

    def derivatives(solve):
        loss = lambda t: jnp.sum(jnp.abs(solve(A + jnp.tensordot(t, changes, 1), b + t[0]) - 1) ** 3)
        return jax.jit(lambda t: (jax.grad(loss)(t), jax.hessian(loss)(t), jax.jacrev(jax.grad(loss))(t)))(
            jnp.zeros(2)
        )

    for found, exact in zip(
        derivatives(lambda A, b: jaxcg.cg(A, b, rtol=1e-13)[0]), derivatives(jnp.linalg.solve), strict=True
    ):
        assert_allclose(found, exact, rtol=1e-9)


def test_a_parameter_that_moves_one_leaf_and_not_the_other():
    loss = lambda t: sum(jaxcg.cg(lambda v: (t * v[0], 2 * v[1]), (1.0, 1.0))[0]) ** 2
    assert_allclose(jax.jit(jax.value_and_grad(jax.grad(loss)))(1.0), (-3, 8))


def test_the_third_derivative():
    third = jax.grad(jax.jacfwd(jax.grad(lambda t: total(lambda v: t * (A2 @ v), B2))))
    assert_allclose(jax.jit(third)(1.0), -6 * 8 / 11)


def test_a_null_space_that_moves_with_the_parameter():
    L, b = path_laplacian(4), np.array([1.0, 0.5, 0.0, -1.0])

    def loss(t, dense):
        s = 1 + t * jnp.arange(4)
        A = s[:, None] * L * s
        x = (
            jnp.linalg.pinv(A, 1e-10) @ (t * b)
            if dense
            else jaxcg.cg(A, t * b, null_space=[1 / s], rtol=1e-12)[0]
        )
        return jnp.sum(x**3)

    both = jax.jit(
        lambda t, dense: jax.jvp(lambda t: jax.grad(loss)(t, dense), (t,), (1.0,)), static_argnums=1
    )
    assert_allclose(both(0.3, False), both(0.3, True), rtol=1e-8)


def test_an_operator_that_jax_cannot_transpose():
    A = with_spectrum([1, 2, 5], complex_valued=True)
    product = lambda v: jax.pure_callback(lambda v: A @ np.asarray(v), v, v)
    loss = lambda solve: lambda t: jnp.sum(solve(t, jnp.array([t, 1j, 2])).imag)
    found = jax.grad(loss(lambda t, b: jaxcg.cg(lambda v: product(v) + t * v, b, rtol=1e-12)[0]))(0.5)
    assert_allclose(found, jax.grad(loss(lambda t, b: jnp.linalg.solve(A + t * np.eye(3), b)))(0.5))


def test_a_second_tangent_with_inner_and_an_operator_that_jax_cannot_transpose():
    times = lambda t: lambda v: lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, t * s[1]), (0, v))[1]
    second = jax.jacfwd(jax.jacfwd(lambda t: total(times(t), jnp.ones(1), inner=jnp.vdot)))
    assert_allclose(second(2.0), 2 / 2.0**3)


def test_traced_caps_beyond_32_bits():
    loss = lambda t, cap: total(t * A2, B2, maxiter=cap, derivative_maxiter=cap)
    assert_allclose(jax.jit(jax.value_and_grad(loss))(1.0, 2**63 - 1), (8 / 11, -8 / 11))


def test_solving_on_for_a_derivative_leaves_the_callers_result_as_it_is():
    A, b, seen = tridiagonal(12), np.ones(12), []
    watch = dict(
        history="iterates", spectrum=True, callback=lambda x, info: seen.append(int(info.iterations))
    )
    solve = lambda t: jaxcg.cg(t * A, b, maxiter=2, **watch)
    (x, info), (dx, _) = jax.jvp(solve, (1.0,), (1.0,))
    jax.effects_barrier()
    assert seen == [1, 2]
    jax.tree.map(assert_allclose, (x, info), solve(1.0))
    assert_allclose(dx, -np.linalg.solve(A, b))


def test_a_second_derivative_whose_inner_one_needs_no_completion():
    slope = lambda t: jax.grad(lambda b: total(t * A2, b, maxiter=1) ** 2)(B2).sum()
    # The capped x sums to 3 / (4 t), and has the derivative of the solution, which sums to 8 / (11 t).
    assert_allclose(jax.grad(slope)(1.0), -2 * (5 / 11) * (8 / 11 + 3 / 4))


def test_a_failed_derivative_solve_gives_nan_or_raises():
    A, b = np.diag([1.0, -1.0]), np.array([1.0, 0.0])
    assert jaxcg.cg(A, b)[1].converged
    assert np.isnan(jax.grad(lambda b: total(A, b))(b)).all()
    with pytest.raises(RuntimeError, match="derivative failed.*NOT_POSITIVE_DEFINITE"):
        jax.block_until_ready(jax.grad(lambda b: total(A, b, check=True))(b))


def test_a_failed_solve_gives_no_plausible_derivative_in_the_matrix():
    first = lambda t: jaxcg.cg(t * np.diag([1.0, -0.5]), np.ones(2))[0][0]
    assert np.isnan(jax.grad(first)(1.0))


@pytest.mark.float32
def test_the_rounding_floor_is_accepted():
    A = tridiagonal(200, np.float32)
    gradient = jax.grad(lambda t: total(t * A, jnp.ones(200), rtol=1e-7))(1.0)
    assert_allclose(gradient, -200 * 201 * 202 / 12, rtol=1e-3)


def test_the_memory_of_a_gradient_does_not_grow_with_the_iterations():
    def memory(maxiter):
        loss = lambda d: total(lambda v: d * v, jnp.ones(1024), maxiter=maxiter)
        return jax.jit(jax.grad(loss)).lower(jnp.ones(1024)).compile().memory_analysis().temp_size_in_bytes

    assert memory(100) == memory(10_000) < 30 * 8 * 1024
