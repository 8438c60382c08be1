"""Every parameter is fitted, has its derivative, and gets advice that works, whatever the others do."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from jaxcg.nonlinear._run.losses import LOSSES, robust
from tests.support import near_rounding

T = np.linspace(0, 4, 40)
TIGHT = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)


def curve(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2]


def noisy_curve(*p):
    return curve(p, np) + 0.02 * np.random.default_rng(2).normal(size=40)


def by_scipy(y, **options):
    return scipy.optimize.least_squares(lambda p: curve(p, np) - y, [2, 1, 0.3], **TIGHT, **options).x


def by_minimize(residual, x0):
    return jaxcg.minimize(lambda x: jnp.sum(residual(x) ** 2), x0)


@near_rounding
@pytest.mark.parametrize("solve", [jaxcg.least_squares, by_minimize])
def test_a_second_data_set_in_small_units(solve):
    first, second = noisy_curve(2, 1.5, 0.3), noisy_curve(3, 0.7, 0.2)

    @jax.jit
    def fit(unit):
        units = jnp.array([1, 1, 1, unit, 1, unit])
        residual = lambda p: jnp.concatenate([curve(p[:3]) - first, curve(p[3:]) - unit * second])
        p, info = solve(residual, units * np.tile([1, 1, 0.5], 2))
        return p / units, info

    for unit in 1e-2, 1e-4, 1e-6, 1e-9:
        p, info = fit(unit)
        assert info.converged, (unit, info.message)
        assert_allclose(p, np.r_[by_scipy(first), by_scipy(second)], rtol=1e-3, err_msg=str(unit))


def huber(r, scale=0.05):
    inside = jnp.clip(r, -scale, scale)
    return jnp.sum(inside * (r - inside / 2))


@near_rounding
@pytest.mark.parametrize(
    ("loss", "solve"),
    [
        ("cauchy", functools.partial(jaxcg.least_squares, loss="cauchy", f_scale=0.05)),
        ("huber", lambda residual, x0: jaxcg.minimize(lambda p: huber(residual(p)), x0)),
    ],
    ids=["least_squares", "minimize"],
)
def test_a_wild_outlier(loss, solve):
    """An outlier's pull is the same at 1,000 as at any greater distance, to the accuracy that is asked."""
    with_outlier = lambda size: np.where(np.arange(40) == 11, size, noisy_curve(2, 1.3, 0.3))
    expected = by_scipy(with_outlier(1e3), loss=loss, f_scale=0.05)
    fit = jax.jit(lambda y: solve(lambda p: curve(p) - y, jnp.ones(3)))
    for size in 1e5, 1e9, 1e20, 9.97e36:
        p, info = fit(np.float32(with_outlier(size)))
        assert info.converged, (size, info.message)
        assert_allclose(p, expected, rtol=1e-3, err_msg=str(size))


@near_rounding
@pytest.mark.parametrize(
    ("loss", "rho", "slope"),
    [
        ("soft_l1", lambda z: 2 * (np.sqrt(1 + z) - 1), lambda z: 1 / np.sqrt(1 + z)),
        ("huber", lambda z: 2 * np.sqrt(z) - 1, lambda z: 1 / np.sqrt(z)),
        ("cauchy", np.log1p, lambda z: 1 / (1 + z)),
        ("arctan", np.arctan, lambda z: 1 / (1 + z**2)),
        (LOSSES["soft_l1"].rho, lambda z: 2 * (np.sqrt(1 + z) - 1), lambda z: 1 / np.sqrt(1 + z)),
    ],
    ids=["soft_l1", "huber", "cauchy", "arctan", "a function"],
)
def test_no_finite_residual_overflows_a_loss(loss, rho, slope):
    r, scale = -np.geomspace(0.1, 3e38, 60), 0.01
    halves = lambda r: robust(loss, scale)(r) ** 2 / 2
    value, pull = jax.jit(lambda r: jax.jvp(halves, (r,), (jnp.ones_like(r),)))(np.float32(r))
    z = (r / scale) ** 2
    assert_allclose(value, scale**2 * rho(z) / 2, rtol=1e-4)
    assert_allclose(pull, r * slope(z), rtol=1e-4, atol=1e-6 * scale)


@near_rounding
def test_the_derivative_of_a_polynomial_fit_is_right_or_nan():
    """A fitted value is linear in the data, and its gradient is a row of the hat matrix."""
    terms, y = 4, np.float32(np.sin(np.linspace(0, 6, 80)))

    @jax.jit
    def derivative(J):
        fitted = lambda y: J[5] @ jaxcg.least_squares(lambda p: J @ p - y, jnp.zeros(terms))[0]
        return jax.grad(fitted)(y)

    resolvable = [0, 100, 200]
    for first in [*resolvable, 273, 400, 700]:
        J = np.vander(np.linspace(first, first + 60, 80), terms).astype(np.float32)
        Q, found = np.linalg.qr(J.astype(float))[0], derivative(J)
        if first in resolvable or not np.isnan(found).all():
            assert_allclose(found, Q @ Q[5], atol=0.03 * np.abs(Q @ Q[5]).max(), err_msg=str(first))


@near_rounding
def test_the_derivative_of_many_parameters_in_unlike_units():
    """Each mean is fitted alone, so its derivative in a common factor of the data is the mean itself."""
    y = np.float32(np.random.default_rng(0).uniform(1, 2, (150, 3)))
    weights = np.float32(np.where(np.arange(150) < 140, 1, 1e-7))[:, None]
    mixed = lambda p: p + 0.4 * jnp.roll(p.reshape(-1, 10), 1, axis=1).ravel()
    fit = lambda t: jaxcg.least_squares(lambda p: weights * (mixed(p)[:, None] - t * y), jnp.ones(150))[0]
    p, dp = jax.jit(lambda t: jax.jvp(fit, (t,), (t,)))(1.0)
    assert_allclose([mixed(p), mixed(dp)], [y.mean(1)] * 2, rtol=1e-3)


def test_the_exact_inverse_as_m_takes_few_products():
    n = 2000
    J, z = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n, n)), np.random.default_rng(0).normal(size=n)
    # J is a difference, so its inverse is a cumulative sum.
    M = lambda v: jnp.cumsum(jnp.cumsum(v[::-1])[::-1])
    x, info = jaxcg.least_squares(lambda x: jnp.diff(x, prepend=0) - z, jnp.ones(n), M=M)
    assert info.converged and info.hvp_evaluations <= 100
    assert_allclose(J @ np.asarray(x), z, atol=1e-9)


@pytest.mark.parametrize("solve", [jaxcg.least_squares, by_minimize])
def test_a_nan_gradient_at_trial_points_is_named_and_the_advice_works(solve):
    dose = np.r_[0, np.geomspace(0.01, 100, 11)]
    hill = lambda p, power: p[0] / (1 + power(dose / p[1], p[2]))
    y = hill([1, 2, 0.8], np.power) + 0.01 * np.random.default_rng(0).normal(size=12)
    expected = scipy.optimize.least_squares(
        lambda p: hill(p, np.power) - y, np.ones(3), bounds=(0, 9), **TIGHT
    ).x

    advice = "jnp.where(t > 0, jnp.where(t > 0, t, 1) ** p, 0)"
    powers = [jnp.power, lambda t, p: eval(advice, {"jnp": jnp, "t": t, "p": p})]
    power = lambda which: lambda t, p: jax.lax.switch(which, powers, t, p)
    fit = jax.jit(lambda which: solve(lambda p: hill(p, power(which)) - y, jnp.ones(3)))
    p, info = fit(0)
    assert info.status == Status.NON_FINITE and advice in info.message and "trial points" in info.message
    assert np.isfinite(p).all()
    p, info = fit(1)
    assert info.converged
    assert_allclose(p, expected, rtol=1e-6)


def test_a_bounded_minimum_in_half_precision_has_a_derivative():
    fun, x0 = lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(3, jnp.bfloat16)
    total = lambda top: jaxcg.minimize(fun, x0, bounds=(0, top), method="lbfgs")[0].sum()
    assert jax.jit(jax.grad(total))(0.5) == 3


@near_rounding
def test_a_preconditioner_serves_residuals_of_any_size():
    fit = jax.jit(lambda c: jaxcg.least_squares(lambda x: c * (x - 0.1), jnp.zeros(3), M=lambda v: v / c**2))
    for size in 1.0, 1e-12, 1e12:
        x, info = fit(size)
        assert info.converged and np.allclose(x, 0.1), (size, info.message)


def test_a_fit_that_starts_at_its_answer_needs_one_step_and_may_name_its_batch():
    y = np.array([[1.0, 2.0, 6.0], [2.0, 4.0, 0.0]])
    residual = lambda p: p - jnp.asarray(y)[jax.lax.axis_index("batch")]
    p, info = jax.vmap(lambda x0: jaxcg.least_squares(residual, x0, maxiter=1), axis_name="batch")(
        y.mean(1) + 1e-14
    )
    assert info.converged.all() and (info.iterations <= 1).all()
    assert_allclose(p, y.mean(1))


@near_rounding
def test_a_capped_derivative_reaches_the_unknowns_of_small_effect():
    sizes, coupling = np.float32([1] * 20 + [1e-5] * 2), np.float32([0.49] * 19 + [0, 0])
    fun = lambda d: jnp.sum(d**2) / 2 + jnp.sum(coupling * d[1:] * d[:-1])
    solve = lambda t: jaxcg.minimize(lambda x: fun(x - t), 0 * t, method="lbfgs", derivative_maxiter=3)[0]
    assert_allclose(jax.jit(jax.grad(lambda t: solve(t).sum()))(sizes)[-2:], 1, rtol=1e-4)


@near_rounding
def test_a_loss_that_would_overflow_far_out_has_a_derivative():
    value = lambda scale: jnp.sum(robust(lambda z: z + z**2, scale)(jnp.ones(1)) ** 2)
    assert_allclose(jax.grad(value)(2.0), -2 / 2.0**3, rtol=1e-5)


def test_a_saddle_at_a_value_of_zero_is_left_and_a_nan_in_the_start_is_named():
    fun = lambda x: (x[0] ** 2 - 2) ** 2 - (x[1] - 1) ** 2 + (x[1] - 1) ** 4
    x, info = jaxcg.minimize(fun, np.array([3.0, 1.0, 0.0]), method="lbfgs")
    assert info.converged and np.isclose(info.value, -0.25)
    x, info = jaxcg.minimize(fun, np.array([3.0, 1.0, np.nan]), method="lbfgs")
    assert np.isnan(x).all() and "Check `x0`" in info.message
