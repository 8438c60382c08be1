"""Robust losses, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg

T = np.linspace(0, 3, 25)
Y = 2 * np.exp(-1.5 * T) + 0.03 * np.random.default_rng(0).standard_normal(25) + 2 * (np.arange(25) % 8 == 3)


def residual(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2] - Y


def by_scipy(loss, f_scale, **options):
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(
        residual, [1.5, 1, 0.1], "cs", loss=loss, f_scale=f_scale, args=(np,), **tight, **options
    )


@pytest.mark.parametrize(
    ("loss", "name"),
    [
        *((name, name) for name in ("soft_l1", "huber", "cauchy", "arctan")),
        (lambda z: 2 * (jnp.sqrt(1 + z) - 1), "soft_l1"),
        (lambda z: jnp.stack([jnp.log(1 + z), 1 / (1 + z), -1 / (1 + z) ** 2]), "cauchy"),
    ],
)
def test_the_minimiser_and_the_value_are_scipys(loss, name):
    p, info = jaxcg.least_squares(residual, jnp.array([1.5, 1, 0.1]), loss=loss, f_scale=0.1)
    assert info.converged
    assert_allclose([*p, info.value], [*(exact := by_scipy(name, 0.1)).x, exact.cost], rtol=1e-6)


@pytest.mark.float32
def test_with_bounds_and_a_derivative_in_the_scale():
    bounds = -np.inf, np.array([9, 1.2, 9])
    fit = lambda s: jaxcg.least_squares(
        residual, jnp.array([1.5, 1, 0.1]), loss="huber", f_scale=s, bounds=bounds
    )[0]
    p, dp = jax.jvp(fit, (0.1,), (1.0,))
    below, at, above = (by_scipy("huber", s, bounds=bounds).x for s in (0.0999, 0.1, 0.1001))
    assert_allclose(p, at, rtol=1e-4)
    assert_allclose(dp, (above - below) / 2e-4, atol=2e-3)


def test_residuals_of_zero_have_derivatives():
    fit = lambda y: jaxcg.least_squares(lambda x: x - y, 0.0, loss="cauchy")[0]
    assert_allclose(jax.grad(fit)(jnp.zeros(2)), 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "l1"}, "`loss`"),
        ({"loss": jnp.sum}, "`loss`"),
        ({"loss": np.log1p}, "`loss`"),
        ({"f_scale": 0}, "`f_scale`"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.least_squares(residual, jnp.ones(3), **options)
