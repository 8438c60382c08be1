"""Derivatives of a minimiser, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from tests.nonlinear.problems import QUICK, quadratic
from tests.support import A2, B2, near_rounding


def test_an_eager_gradient_in_a_closed_over_value_and_not_the_start_of_a_complex_unknown():
    square = lambda r: r.real**2 + r.imag**2
    solve = lambda t, x0: jaxcg.minimize(lambda z: square(z * (t + 1j) - 1), x0 + 1j, method=QUICK)[0]
    assert_allclose(jax.grad(lambda *a: solve(*a).imag, (0, 1))(2.0, 0.0), [(-1 / (2 + 1j) ** 2).imag, 0])


def test_second_derivatives_of_x_value_and_aux():
    def outputs(t):
        fun = lambda x, t, label, k: (jnp.exp(x) - t * x, {"square": x**k, "count": jnp.int32(k)})
        x, info = jaxcg.minimize(fun, 0.0, (t, "text", 2), has_aux=True, method=QUICK)
        return jnp.stack([x, info.value, info.aux["square"]])

    t = 3.0  # x = log t
    first = lambda t: (jax.jacrev(outputs)(t),) * 2
    second, first = jax.jit(jax.jacfwd(first, has_aux=True))(t)
    assert_allclose(first, [1 / t, -np.log(t), 2 * np.log(t) / t], rtol=1e-8)
    assert_allclose(second, [-1 / t**2, -1 / t, 2 * (1 - np.log(t)) / t**2], rtol=1e-8)


@near_rounding
def test_any_scale_of_the_loss_with_a_traced_preconditioner():
    def loss(b, c):
        M = jnp.diag(1 + b**2)
        return c * jnp.sum(jaxcg.minimize(quadratic, np.zeros(2), (A2, b), M=M, method=QUICK)[0])

    c = np.array([1e-25, 1, 1e25])
    gradients = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(B2, c)
    assert_allclose(gradients, c[:, None] * np.array([2, 3]) / 11, rtol=1e-4)


def test_no_minimum_or_no_solution_gives_nan_or_raises():
    def slope(curvature, **options):
        fun = lambda x, t: (x[0] - 1) ** 2 + curvature * x[1] ** 2 - t * x[1]
        solve = lambda t: jaxcg.minimize(fun, np.array([0.0, 0.0]), t, method=QUICK, **options)[0][1]
        return jax.grad(solve)(0.0)

    assert_allclose(list(map(jax.jit(slope), [1.0, 0.0, -1.0])), [0.5, np.nan, np.nan])
    with pytest.raises(Exception, match="solve for a derivative failed"):
        jax.block_until_ready(jax.jit(lambda curvature: slope(curvature, check=True))(0.0))
