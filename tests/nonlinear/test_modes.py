"""Functions that have one mode of differentiation, against the closed form of the same model.

`examples/fit_ode.py` fits through Diffrax.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg
from tests.nonlinear.problems import QUICK

T = np.linspace(0, 2, 6)
Y = 2 * np.exp(-1.3 * T) + 0.05 * np.cos(9 * T)


@jax.custom_vjp
def exponential(a):
    return jnp.exp(a)


exponential.defvjp(lambda a: (value := exponential(a), value), lambda value, w: (w * value,))


def by_reverse_rule(p):
    return p[0] * exponential(-p[1] * T)


def by_while_loop(p):
    step = lambda s: (s[0] + 1, s[1] * (-p[1] * T) / (s[0] + 1), s[2] + s[1])
    return p[0] * jax.lax.while_loop(lambda s: s[0] < 40, step, (0, jnp.ones(6), jnp.zeros(6)))[2]


def exact(y):
    residual = lambda p: p[0] * np.exp(-p[1] * T) - y
    return scipy.optimize.least_squares(residual, [1, 1], "cs", xtol=1e-15, ftol=1e-15, gtol=1e-15).x


def fit(model, method, y):
    if method == "least_squares":
        return jaxcg.least_squares(lambda p: model(p) - y, jnp.ones(2))
    return jaxcg.minimize(lambda p: jnp.sum((model(p) - y) ** 2), jnp.ones(2), method=method)


@pytest.mark.parametrize(
    ("model", "method", "mode"),
    [(by_reverse_rule, "least_squares", jax.jacfwd), (by_while_loop, "trust-ncg", jax.jacrev)],
)
def test_a_fit_and_its_derivatives_in_the_mode_that_the_model_lacks(model, method, mode):
    def rescaled(s, t):
        # The parameter `s` passes through the model, and rescales the rate.
        p, info = fit(lambda p: model(p * jnp.array([1, s])), method, Y + t * T)
        return p, (p, info.converged)

    found, (p, converged) = jax.jit(mode(rescaled, (0, 1), has_aux=True))(1.0, 0.0)
    assert converged
    assert_allclose(p, exact(Y), rtol=1e-6)
    by_differences = (exact(Y + 1e-4 * T) - exact(Y - 1e-4 * T)) / 2e-4
    assert_allclose(found, [[0, -exact(Y)[1]], by_differences], atol=1e-4)


@pytest.mark.parametrize(("model", "method"), [(by_reverse_rule, "newton"), (by_while_loop, "least_squares")])
def test_fits(model, method):
    p, info = fit(model, method, Y)
    assert info.converged
    assert_allclose(p, exact(Y), rtol=1e-6)


def test_the_hessian_operator_in_reverse_mode():
    closed = lambda p: jnp.sum(p[0] * jnp.exp(-p[1] * T))
    H = jaxcg.hessian(lambda p: jnp.sum(by_reverse_rule(p)), jnp.ones(2))
    assert_allclose(H @ jnp.array([1.0, 0]), jax.jit(jax.hessian(closed))(jnp.ones(2))[0], atol=1e-6)


def test_what_a_function_lacks_is_named():
    on_host = lambda f, p: jax.pure_callback(f, p, p)
    with pytest.raises(TypeError, match="`fun` has no derivative in either mode"):
        jaxcg.minimize(lambda p: on_host(np.cosh, p), 1.0)
    cosh = jax.custom_vjp(lambda p: on_host(np.cosh, p))
    cosh.defvjp(lambda p: (cosh(p), p), lambda p, c: (c * on_host(np.sinh, p),))
    solve = lambda t: jaxcg.minimize(lambda p: cosh(p) - t * p, 1.0, method=QUICK)
    with pytest.raises(TypeError, match="The result has no derivative, since `fun` has"):
        jax.eval_shape(jax.grad(lambda t: solve(t)[0]), 1.0)
    # The least value needs first derivatives only. Its derivative is -p.
    assert_allclose(jax.jit(jax.grad(lambda t: solve(t)[1].value))(1.0), -np.arcsinh(1))
