"""Covariances, against `curve_fit`, NIST's certified values and closed forms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit

import jaxcg
from benchmarks.optimisation import nist_problems
from jaxcg.nonlinear import uncertainty
from tests.support import near_rounding, needs_data

T = np.linspace(0, 3, 25)
Y = 2 * np.exp(-1.5 * T) + 0.03 * np.random.default_rng(0).standard_normal(25)


@pytest.fixture
def little_memory(monkeypatch):
    """A machine that can hold no Jacobian, so that `standard_errors` must use CG."""
    monkeypatch.setattr(uncertainty, "memory_size", lambda: 0)


@pytest.fixture(params=["dense", "cg"])
def either_method(request):
    if request.param == "cg":
        request.getfixturevalue("little_memory")


def exact_errors(J):
    return np.linalg.norm(np.linalg.inv(np.linalg.qr(np.asarray(J, float), mode="r")), axis=1)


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


@needs_data
@pytest.mark.parametrize("name", ["Lanczos1", "MGH09", "Nelson", "Thurber"])
def test_nists_certified_deviations(name):
    problem = nist_problems.problem(name)
    errors = jaxcg.standard_errors(problem.residual, problem.certified)
    # The residuals of Lanczos1 are smaller than the rounding of its certified parameters.
    assert_allclose(*(e / e[0] if name == "Lanczos1" else e for e in (errors, problem.deviations)), rtol=1e-6)


@near_rounding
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


def test_many_unknowns_need_no_matrix(little_memory):
    n = 300
    residual = lambda x: (jnp.diff(x[2:]), x[2:] - 1, x[0] + x[1])
    errors = jaxcg.standard_errors(residual, jnp.zeros(n + 2), absolute_sigma=True)
    D = np.diff(np.eye(n), axis=0)
    assert_allclose(
        errors, [np.inf, np.inf, *np.sqrt(np.linalg.inv(D.T @ D + np.eye(n)).diagonal())], rtol=1e-6
    )
    with pytest.raises(ValueError, match="Use `standard_errors`"):
        jaxcg.covariance(residual, jnp.zeros(n + 2))


def test_the_dense_method_takes_over_where_cg_is_slow():
    """The errors of a random walk that is known by its steps grow as the root of time."""
    errors = jaxcg.standard_errors(lambda x: jnp.diff(x, prepend=0), jnp.zeros(1001), absolute_sigma=True)
    assert_allclose(errors, np.sqrt(np.arange(1, 1002)))


@near_rounding
def test_a_finite_error_is_right_as_two_columns_become_dependent(either_method):
    """The third column follows the difference of the first two, so its error depends on that too."""
    t = np.linspace(0, 1, 20_000)
    for spread in np.geomspace(2, 6e-4, 6):
        J = np.stack([t**0, 293 + spread * t, np.sin(2 * t), np.cos(90 * t)], 1).astype(np.float32)
        errors = np.asarray(
            jaxcg.standard_errors(lambda p, J: J @ p, jnp.zeros(4), (J,), absolute_sigma=True)
        )
        finite = np.isfinite(errors)
        assert_allclose(errors[finite], exact_errors(J)[finite], rtol=0.02)
        assert finite.all() or spread < 0.1


@near_rounding
def test_the_rounding_of_a_long_computation_is_not_taken_for_information():
    def residual(p):
        step = lambda y, _: (y + (p[0] * p[1] * y + p[2]) / 400_000, None)
        return jax.lax.scan(step, jnp.float32(T), length=400_000)[0]

    errors = jaxcg.standard_errors(residual, jnp.array([0.7, 1.3, 1]), absolute_sigma=True)
    assert_array_equal(np.isinf(errors), [True, True, False])


def test_redundant_parameters_take_no_degree_of_freedom(either_method):
    residual = lambda p: (p[0] + 3 * p[1]) * T + p[2] - Y
    expected = np.linalg.norm(Y) / np.sqrt(25 - 2) * exact_errors(np.c_[T, T**0])[1]
    assert_allclose(jaxcg.standard_errors(residual, jnp.zeros(3)), [np.inf, np.inf, expected])


def test_two_derivatives_without_a_matrix(little_memory):
    """The error of the second parameter is `√(1 + 1 / t²)`."""
    residual = lambda p, t: jnp.stack([t * p[0], p[0] + p[1]])
    error = lambda t: jaxcg.standard_errors(residual, jnp.ones(2), (t,), absolute_sigma=True)[1]
    both = jax.jit(lambda t: jax.jvp(jax.grad(error), (t,), (1.0,)))
    assert_allclose(both(1.0), [-(2**-0.5), 5 * 2**-1.5])


def test_padding_does_not_count_and_each_member_has_its_own():
    X = np.c_[T, T**0]

    def errors(count):
        residual = lambda p: jnp.where(np.arange(25) < count, X @ p - Y, 0)
        return jaxcg.standard_errors(residual, jnp.ones(2), observations=count)

    found = jax.vmap(errors)(np.array([25, 7, 2, 0, 26, -1, 7.5]))
    for k, row in zip((25, 7), found, strict=False):
        assert_allclose(row, np.linalg.norm((X.sum(1) - Y)[:k]) / np.sqrt(k - 2) * exact_errors(X[:k]))
    assert np.isinf(found[2:4]).all() and np.isnan(found[4:]).all()


def test_a_complex_residual_is_one_observation():
    y = np.array([1 + 2j, 3, 2 - 1j, 0])
    C = jaxcg.covariance(lambda mean: (y != 0) * (y - mean), 2.0, observations=3)
    assert_allclose(C, [[np.sum(abs(y[:3] - 2) ** 2) / (6 - 1) / 3]])


@pytest.mark.parametrize("find", [jaxcg.covariance, jaxcg.standard_errors])
def test_bad_observations_are_named(find):
    for observations in 26, -1, 2.5, np.nan, True, "all", np.array([3, 4]):
        with pytest.raises((TypeError, ValueError), match="`observations`"):
            find(lambda p: p - Y, 0.0, observations=observations)
    with pytest.raises(TypeError, match="real and imaginary parts"):
        find(lambda p: (p - Y, 1j * p), 0.0, observations=3)


def test_the_mask_that_the_docstring_advises_after_bounds():
    residual = lambda p: p[0] * T + p[1] - (2 * T - 0.3)
    p, info = jaxcg.least_squares(residual, {0: 1.0, 1: 1.0}, bounds=(0, None))
    advice = re.search(r"with bounds, pass\s+`(.*?)`", jaxcg.covariance.__doc__)[1]
    errors = jaxcg.standard_errors(residual, p, mask=eval(advice, {"jax": jax, "info": info}))
    assert_allclose(
        [errors[0], errors[1]], [np.linalg.norm(residual(p)) / np.sqrt(24) / np.linalg.norm(T), 0]
    )


def test_a_complex_parameter_is_given_as_two_leaves():
    with pytest.raises(TypeError, match="two leaves"):
        jaxcg.standard_errors(lambda z: z - Y, 1j)
    errors = jaxcg.standard_errors(lambda p: p[0] + 1j * p[1] - Y, (0.0, 1.0), absolute_sigma=True)
    assert_allclose(errors, [1 / 5, 1 / 5])
