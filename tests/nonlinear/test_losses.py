"""Robust losses, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.nonlinear._run.losses import robust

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
def test_the_value_and_its_gradient_at_scipys_minimiser_are_scipys(loss, name):
    exact = by_scipy(name, 0.1)
    half_square = lambda p: jnp.sum(robust(loss, 0.1)(residual(p)) ** 2) / 2
    value, gradient = jax.jit(jax.value_and_grad(half_square))(exact.x)
    assert_allclose([value, *gradient], [exact.cost, *exact.grad], rtol=1e-6, atol=1e-12)


def test_the_minimiser_the_value_and_a_derivative_in_the_scale_are_scipys_within_bounds():
    bounds = -np.inf, np.array([9, 1.2, 9])

    def fit(scale):
        return jaxcg.least_squares(
            residual, jnp.array([1.5, 1, 0.1]), loss="huber", f_scale=scale, bounds=bounds
        )

    p, dp, info = jax.jit(lambda scale: jax.jvp(fit, (scale,), (1.0,), has_aux=True))(0.1)
    below, at, above = (by_scipy("huber", s, bounds=bounds) for s in (0.0999, 0.1, 0.1001))
    assert info.converged
    assert_allclose([*p, info.value], [*at.x, at.cost], rtol=1e-6)
    assert_allclose(dp, (above.x - below.x) / 2e-4, atol=2e-3)


def test_residuals_of_zero_have_derivatives():
    """Near zero every loss is the square."""
    for loss in "soft_l1", "huber", "cauchy", "arctan":
        weighted = lambda r, loss=loss: robust(loss, 1.0)(r).sum()
        both = jax.jit(lambda r, weighted=weighted: jax.jvp(jax.grad(weighted), (r,), (r + 1,)))
        assert_allclose(both(np.zeros(1)), [[1], [0]])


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
