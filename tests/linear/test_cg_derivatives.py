"""Derivatives of `cg`, against closed forms and those of a dense solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxcg
from tests.contract import padded
from tests.support import A2, B2, near_rounding, path_laplacian, tridiagonal, with_spectrum

total = lambda *args, **options: jaxcg.cg(*args, **options)[0].sum()


def test_a_parameter_that_moves_one_leaf_and_not_the_other():
    loss = lambda t: sum(jaxcg.cg(lambda v: (t * v[0], 2 * v[1]), (1.0, 1.0), rtol=1e-12)[0]) ** 2
    assert_allclose(jax.jit(jax.value_and_grad(jax.grad(loss)))(1.0), (-3, 8))


def test_the_third_derivative():
    third = jax.grad(jax.jacfwd(jax.grad(lambda t: total(lambda v: t * (A2 @ v), B2, rtol=1e-12))))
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
    found = jax.jit(jax.grad(loss(lambda t, b: jaxcg.cg(lambda v: product(v) + t * v, b, rtol=1e-12)[0])))(
        0.5
    )
    assert_allclose(found, jax.jit(jax.grad(loss(lambda t, b: jnp.linalg.solve(A + t * np.eye(3), b))))(0.5))


def test_a_second_tangent_with_inner_and_an_operator_that_jax_cannot_transpose():
    times = lambda t: lambda v: lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, t * s[1]), (0, v))[1]
    second = jax.jacfwd(jax.jacfwd(lambda t: total(times(t), jnp.ones(1), inner=jnp.vdot)))
    assert_allclose(jax.jit(second)(2.0), 2 / 2.0**3)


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
    assert_allclose(jax.jit(jax.grad(slope))(1.0), -2 * (5 / 11) * (8 / 11 + 3 / 4))


def test_a_failed_derivative_solve_gives_nan_or_raises():
    A, b = np.diag([1.0, -1.0]), np.array([1.0, 0.0])
    assert padded.solve("cg", A, b)[1].converged
    assert np.isnan(padded.gradients("cg", A, b)["b"]).all()
    with pytest.raises(RuntimeError, match="derivative failed.*NOT_POSITIVE_DEFINITE"):
        jax.block_until_ready(jax.jit(jax.grad(lambda b: total(A, b, check=True)))(b))


def test_a_failed_solve_gives_no_plausible_derivative_in_the_matrix():
    assert np.isnan(padded.gradients("cg", np.diag([1.0, -0.5]), np.ones(2))["A"]).all()


@near_rounding
def test_the_rounding_floor_is_accepted():
    A = tridiagonal(200, np.float32)
    gradient = jax.jit(jax.grad(lambda t: total(t * A, jnp.ones(200), rtol=1e-7)))(1.0)
    assert_allclose(gradient, -200 * 201 * 202 / 12, rtol=1e-3)


def test_the_memory_of_a_gradient_does_not_grow_with_the_iterations():
    """The cap is traced, so the program's memory is that for any number of iterations."""
    loss = lambda d, maxiter: total(lambda v: d * v, jnp.ones(1024), maxiter=maxiter)
    memory = jax.jit(jax.grad(loss)).lower(jnp.ones(1024), 10_000).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 30 * 8 * 1024
