"""Bounds, against SciPy's exact active-set solver and closed forms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

import jaxcg
from jaxcg import Status
from jaxcg.nonlinear._run.bounds import box_of
from jaxcg.nonlinear._run.parameters import Parameters
from tests.support import in_float32


def solve(method, residual, x0, *args, **options):
    if method == "least_squares":
        return jaxcg.least_squares(residual, x0, args, **options)
    return jaxcg.minimize(lambda *a: jnp.sum(residual(*a) ** 2) / 2, x0, args, method=method, **options)


def linear(x, A, b):
    return A @ x - b


def problem(seed, n):
    """Correlated columns of unlike sizes, with every kind of bound."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-2, 2, n)
    A, b = (
        (rng.standard_normal((2 * n, n)) + rng.standard_normal((2 * n, 1))) / units,
        3 * rng.standard_normal(2 * n),
    )
    lower, upper = rng.choice([-np.inf, -0.3, 0], n) * units, rng.choice([0.1, 0.5, np.inf], n) * units
    return A, b, lower, upper, units


def fit_each(method, problems):
    fit = lambda A, b, lower, upper, x0: solve(method, linear, x0, A, b, bounds=(lower, upper))
    return jax.device_get(jax.vmap(fit)(*map(np.array, zip(*problems, strict=True))))


each_batch = pytest.mark.parametrize(
    ("method", "n", "dtype"),
    [in_float32("cg", 5, "float32"), ("trust-ncg", 30, "float64"), ("least_squares", 30, "float64")],
)


@each_batch
def test_a_batch_of_bounded_linear_fits(method, n, dtype):
    problems = [problem(seed, n) for seed in range(20)]
    xs, info = fit_each(method, problems)
    assert np.all(info.converged) and np.all(info.grad_norm <= info.tolerance)
    for x, active, (A, b, lower, upper, units) in zip(
        np.array(xs), np.array(info.active), problems, strict=True
    ):
        exact = lsq_linear(A * units, b, (lower / units, upper / units), method="bvls", tol=1e-14)
        assert_allclose(x / units, exact.x, atol=1e-4 if dtype == "float32" else 1e-8)
        assert_array_equal(active, exact.active_mask)
        assert_array_equal(x[active != 0], np.where(active < 0, lower, upper).astype(dtype)[active != 0])


@pytest.mark.parametrize("method", ["lbfgs", "newton-cg", "least_squares"])
def test_the_function_is_never_evaluated_outside(method):
    seen, lower, upper = [], np.array([0, 0.3, 2.0]), np.array([0.5, 9, 2.0])

    # Without second derivatives, so that differences of gradients must stay within too.
    @jax.custom_jvp
    def watched(x):
        return jax.pure_callback(lambda x: seen.append(np.array(x)) or x, x, x, vmap_method="sequential")

    ones = lambda x: jax.pure_callback(np.ones_like, x, x, vmap_method="sequential")
    watched.defjvp(lambda x, dx: (watched(*x), ones(*x) * dx[0]))

    def residual(x):
        x = watched(x)
        return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0], x[2] - x[1]])

    x, info = solve(method, residual, jnp.array([0.1, 50, 0]), bounds=(lower, upper))
    assert info.converged and len(seen) > 3 and np.all((lower <= seen) & (seen <= upper))
    assert_allclose(x, [0.5, 0.3, 2])
    assert_array_equal(info.active, [1, -1, -1])


def test_derivatives_follow_the_active_set():
    A, b, lower, upper, _ = problem(0, 5)

    def outputs(t):
        x, info = jaxcg.least_squares(
            linear, jnp.zeros(5), (A, b + t[0]), bounds=(lower + t[1], upper + 2 * t[1])
        )
        return jnp.append(x, info.value)

    def exact(t):
        found = lsq_linear(A, b + t[0], (lower + t[1], upper + 2 * t[1]), method="bvls", tol=1e-14)
        assert set(found.active_mask) == {-1, 0, 1}
        return np.append(found.x, found.cost)

    expected = np.transpose([(exact(h) - exact(-h)) / 2e-6 for h in 1e-6 * np.eye(2)])
    assert_allclose(jax.jit(jax.jacrev(outputs))(np.zeros(2)), expected, rtol=1e-5, atol=1e-6)


def test_a_second_derivative_in_a_bound():
    fun = lambda x: (x[1] - x[0] ** 3) ** 2 + (x[0] - 5) ** 2
    y = lambda t: jaxcg.minimize(fun, jnp.zeros(2), bounds=(None, [t, np.inf]))[0][1]
    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(y)))(2.0), 12)


def test_prefixes_masks_and_complex_leaves():
    x0 = {"a": jnp.zeros((2, 3)), "b": jnp.array([5.0, 5]), "z": jnp.array(0j), "name": "model"}
    fun = lambda p: jnp.sum((p["a"] - 2) ** 2) + jnp.sum((p["b"] + 1) ** 2) + abs(p["z"] - 3 + 1j) ** 2
    bounds = (
        {"a": None, "b": 1, "z": None, "name": None},
        {"a": np.arange(1, 7, 2), "b": None, "z": None, "name": None},
    )
    x, info = jaxcg.minimize(
        fun, x0, bounds=bounds, mask={"a": True, "b": np.array([True, False]), "z": True, "name": False}
    )
    assert info.converged and info.active["name"] is None
    assert_allclose([*x["a"][1], *x["b"], x["z"]], [1, 2, 2, 1, 5, 3 - 1j])
    assert_array_equal([*info.active["a"][0], *info.active["b"]], [1, 0, 0, -1, 0])


@each_batch
def test_traced_bounds_that_cross_are_a_status(method, n, dtype):
    problems = [problem(seed, n) for seed in range(20)]
    for (_, _, lower, upper, _), bad in zip(problems, [-1, np.nan], strict=False):
        lower[0], upper[0] = 0, bad
    x, info = fit_each(method, problems)
    assert_array_equal(info.status, [Status.INFEASIBLE] * 2 + [Status.CONVERGED] * 18)
    assert np.isnan(x[:2]).all() and np.isfinite(x[2:]).all()
    assert "lower bound" in info.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "no room"),
        ({"bounds": (np.nan, 0)}, "NaN"),
        ({"bounds": [(0, 1)] * 3}, "the pair"),
        ({"bounds": (np.zeros(2), None)}, "broadcast"),
        ({"bounds": ("low", None)}, "must be numbers"),
        ({"bounds": (1j, None)}, "real"),
        ({"bounds": (0, 1), "x0": jnp.zeros(3, complex)}, "complex"),
        ({"bounds": (0, 1), "method": "bfgs"}, "Use method 'cg'"),
        ({"bounds": (0, 1), "method": jaxcg.NonlinearCG()}, "Use method 'cg'"),
    ],
)
def test_bad_bounds_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.minimize(**{"fun": lambda x: jnp.sum(abs(x) ** 2), "x0": jnp.zeros(3)} | options)


PAIRS = [(2, None), (0, 0.5), (None, 2), (None, None)]


def nearest_to_one(x0, bounds):
    parameters = Parameters.of_start(x0, None, None, ())
    nearest = box_of(bounds, parameters).project(jax.tree.map(jnp.ones_like, parameters.part()))
    return np.concatenate([np.ravel(a) for a in jax.tree.leaves(nearest)])


@pytest.mark.parametrize(
    ("x0", "pairs"),
    [
        (np.zeros(4), PAIRS),
        (np.zeros((2, 2)), PAIRS),
        (
            {"a": np.zeros(2), "b": np.zeros(2)},
            {"a": (np.array([2, None]), np.array([None, 0.5])), "b": PAIRS[2]},
        ),
    ],
)
def test_the_advice_for_pairs_works_as_printed(x0, pairs):
    with pytest.raises(TypeError, match="the pair") as error:
        nearest_to_one(x0, pairs)
    advice = re.search(r"pass `(.*)`", str(error.value))[1]
    bounds = eval(advice, {"np": np, "jax": jax, "x0": x0, "pairs": pairs})
    assert_allclose(nearest_to_one(x0, bounds), [2, 0.5, 1, 1], rtol=1e-5)


def test_none_is_no_bound_in_a_list_and_on_a_complex_leaf():
    assert_allclose(nearest_to_one(np.zeros(4), tuple(zip(*PAIRS, strict=True))), [2, 0.5, 1, 1], rtol=1e-5)
    found = nearest_to_one({"a": 0.0, "z": 1j}, ({"a": 2, "z": None}, None))
    assert_allclose(found, [2, 1], rtol=1e-5)
