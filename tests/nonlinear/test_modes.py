"""Functions that have one mode of differentiation, against the closed form of the same model."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxcg

T = np.linspace(0, 2, 6)
Y = 2 * np.exp(-1.3 * T) + 0.05 * np.cos(9 * T)


def by_odeint(p):
    return odeint(lambda y, t, rate: -rate * y, p[0], T, p[1])


def by_while_loop(p):
    step = lambda s: (s[0] + 1, s[1] * (-p[1] * T) / (s[0] + 1), s[2] + s[1])
    return p[0] * jax.lax.while_loop(lambda s: s[0] < 40, step, (0, jnp.ones(6), jnp.zeros(6)))[2]


def by_diffrax(p, **options):
    term, saved = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=T)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 2, 0.1, p[0], p[1], saveat=saved, max_steps=32, **options
    ).ys


def exact(y):
    residual = lambda p: p[0] * np.exp(-p[1] * T) - y
    return scipy.optimize.least_squares(residual, [1, 1], "cs", xtol=1e-15, ftol=1e-15, gtol=1e-15).x


def fit(model, method, y):
    if method == "least_squares":
        return jaxcg.least_squares(lambda p: model(p) - y, jnp.ones(2))
    return jaxcg.minimize(lambda p: jnp.sum((model(p) - y) ** 2), jnp.ones(2), method=method)


@pytest.mark.parametrize("method", ["least_squares", "cg", "trust-ncg", "newton"])
@pytest.mark.parametrize("model", [by_odeint, by_while_loop, by_diffrax])
def test_fits(model, method):
    p, info = fit(model, method, Y)
    assert info.converged
    assert_allclose(p, exact(Y), rtol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("method", ["least_squares", "cg"])
@pytest.mark.parametrize("model", [by_odeint, by_while_loop])
def test_derivatives_of_the_fit(model, method, mode):
    # The parameter passes through the model, and rescales the rate.
    found = mode(lambda s, t: fit(lambda p: model(p * jnp.array([1, s])), method, Y + t * T)[0], (0, 1))(
        1.0, 0.0
    )
    by_differences = (exact(Y + 1e-4 * T) - exact(Y - 1e-4 * T)) / 2e-4
    assert_allclose(found, [[0, -exact(Y)[1]], by_differences], atol=1e-4)


def test_the_hessian_operator_in_reverse_mode():
    closed = lambda p: jnp.sum(p[0] * jnp.exp(-p[1] * T))
    H = jaxcg.hessian(lambda p: jnp.sum(by_odeint(p)), jnp.ones(2))
    assert_allclose(H @ jnp.array([1.0, 0]), jax.hessian(closed)(jnp.ones(2))[0], atol=1e-6)


def test_what_a_function_lacks_is_named():
    on_host = lambda f, p: jax.pure_callback(f, p, p)
    with pytest.raises(TypeError, match="`fun` has no derivative in either mode"):
        jaxcg.minimize(lambda p: on_host(np.cosh, p), 1.0)
    cosh = jax.custom_vjp(lambda p: on_host(np.cosh, p))
    cosh.defvjp(lambda p: (cosh(p), p), lambda p, c: (c * on_host(np.sinh, p),))
    with pytest.raises(TypeError, match="The result has no derivative, since `fun` has"):
        jax.grad(lambda t: jaxcg.minimize(lambda p: cosh(p) - t * p, 1.0)[0])(1.0)
    # The least value needs first derivatives only. Its derivative is -p.
    assert_allclose(
        jax.grad(lambda t: jaxcg.minimize(lambda p: cosh(p) - t * p, 1.0)[1].value)(1.0), -np.arcsinh(1)
    )
