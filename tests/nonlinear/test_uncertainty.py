"""Covariances, against `curve_fit`, NIST's certified values and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit

import jaxcg
from benchmarks import nist_problems

T = np.linspace(0, 3, 25)
Y = 2 * np.exp(-1.5 * T) + 0.03 * np.random.default_rng(0).standard_normal(25)


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_agrees_with_curve_fit_on_a_pytree_with_a_frozen_leaf(absolute_sigma):
    model = lambda t, a, c: a * np.exp(-c * t)
    (a, c), expected = curve_fit(model, T, Y, sigma=1 + T, absolute_sigma=absolute_sigma, xtol=1e-14)
    residual = lambda p, y: (p["a"] * jnp.exp(-p["c"] * T) + p["b"] - y) / (1 + T)
    x, options = (
        {"a": a, "b": 0.0, "c": c},
        dict(absolute_sigma=absolute_sigma, mask={"a": True, "b": False, "c": True}),
    )
    C, errors = (find(residual, x, (Y,), **options) for find in (jaxcg.covariance, jaxcg.standard_errors))
    assert_allclose(C[::2, ::2], expected, rtol=1e-5)
    assert_allclose(jax.tree.leaves(errors), np.sqrt([expected[0, 0], 0, expected[1, 1]]), rtol=1e-5)
    assert not C[1].any()


@pytest.mark.parametrize("name", nist_problems.names())
def test_nists_certified_deviations(name):
    problem = nist_problems.problem(name)
    errors = jaxcg.standard_errors(problem.residual, problem.certified)
    # The residuals of Lanczos1 are smaller than the rounding of its certified parameters.
    assert_allclose(*(e / e[0] if name == "Lanczos1" else e for e in (errors, problem.deviations)), rtol=1e-6)


@pytest.mark.float32
def test_a_line_through_calendar_years_keeps_its_digits_in_float32():
    X = np.c_[np.ones(25), 2000 + np.arange(25)]
    errors = jaxcg.standard_errors(lambda p: X @ p - Y, jnp.zeros(2), absolute_sigma=True)
    assert_allclose(errors, np.linalg.norm(np.linalg.pinv(X), axis=1), rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_what_the_data_do_not_determine_is_infinite(dtype):
    residual = lambda p: p[0] * p[1] * T.astype(dtype) + p[2] + 0 * p[3] - Y.astype(dtype)
    errors = jaxcg.standard_errors(residual, np.array([3e-7, 1e5, 1, 1], dtype), absolute_sigma=True)
    assert_allclose(
        errors, [np.inf, np.inf, np.linalg.norm(np.linalg.pinv(np.c_[T, T**0])[1]), np.inf], rtol=1e-4
    )


def test_too_few_data_and_nan():
    errors = jax.vmap(lambda y: jaxcg.standard_errors(lambda p: p - y, jnp.ones(1)))(np.array([2, np.nan]))
    assert_array_equal(errors[:, 0], [np.inf, np.nan])
    assert np.isinf(jaxcg.covariance(lambda p: p.sum(), jnp.ones(2), absolute_sigma=True)).all()


def test_a_derivative_where_singular_values_repeat_under_a_traced_mask():
    error = lambda t, mask: jaxcg.standard_errors(
        lambda p: t * p, jnp.ones(3), absolute_sigma=True, mask=mask
    ).sum()
    assert_allclose(jax.jit(jax.value_and_grad(error))(2.0, np.array([True, False, True])), [1, -0.5])


def test_many_unknowns_need_no_matrix():
    n = 1100
    residual = lambda x: (jnp.diff(x[2:]), x[2:] - 1, x[0] + x[1])
    errors = jaxcg.standard_errors(residual, jnp.zeros(n + 2), absolute_sigma=True)
    D = np.diff(np.eye(n), axis=0)
    assert_allclose(
        errors, [np.inf, np.inf, *np.sqrt(np.linalg.inv(D.T @ D + np.eye(n)).diagonal())], rtol=1e-6
    )
    with pytest.raises(ValueError, match="Use `standard_errors`"):
        jaxcg.covariance(residual, jnp.zeros(10**6))
