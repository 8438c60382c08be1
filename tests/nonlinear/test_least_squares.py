"""Nonlinear least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg
from benchmarks.optimisation import nist_problems
from jaxcg import Status
from tests.support import near_rounding, needs_data, negated_gradient

T = np.linspace(0, 4, 12)
Y = 3 * np.exp(-0.7 * T) + 0.3 * np.random.default_rng(0).standard_normal(12)


def decay(p, y=Y, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) - y


def by_scipy(residual, x0):
    return scipy.optimize.least_squares(residual, x0, "cs", xtol=1e-15, ftol=1e-15, gtol=1e-15).x


def switch(residuals, length):
    """Return `residual(x, k)`, the k-th of these, padded with zeros. They then share one compiled program."""
    padded = lambda residual: lambda x: jnp.pad(r := residual(x), (0, length - len(r)))
    return lambda x, k: jax.lax.switch(k, list(map(padded, residuals)), x)


@needs_data
@pytest.mark.optimised
def test_nists_problems_of_three_parameters():
    """`benchmarks.optimisation.nist` has the others."""
    problems = [p for p in map(nist_problems.problem, nist_problems.names()) if len(p.certified) == 3]
    residual = switch([p.residual for p in problems], 256)
    assert len(problems) == 5
    for k, problem in enumerate(problems):
        for start in problem.starts:
            x, info = jaxcg.least_squares(residual, start, jnp.int32(k))
            assert info.converged and info.grad_norm <= info.tolerance
            assert_allclose(x, problem.certified, rtol=1e-8)


def test_six_parameters_from_noisy_data_as_pytrees():
    t, truth = np.linspace(0, 10, 200), np.array([1.0, 4.0, 5.0, 2.0, 0.8, 3.0])
    model = lambda x, xp: x[0] + x[1] * xp.exp(-((x[2] - t) ** 2) / x[3]) + x[4] * xp.cos(x[5] * t)
    y = model(truth, np) + 0.05 * np.random.default_rng(0).standard_normal(200)

    def residual(x, y):
        r = model(x, jnp) - y
        return {"early": r[:50], "late": r[50:].reshape(3, 50)}, r[0]

    x, info = jaxcg.least_squares(residual, [0, 3, 4.0, 1.0, 0.5, 2.9], (y,), has_aux=True)
    r = model(np.array(x), np) - y
    assert info.converged
    assert_allclose(x, truth, rtol=0.02)
    assert_allclose(x, by_scipy(lambda x: model(x, np) - y, truth), rtol=1e-7)
    assert_allclose([info.value, info.aux], [r @ r / 2, r[0]])


LINE = np.linspace(1, 2, 9)
IN_FLOAT32 = {
    "decay": decay,
    "line": lambda p: p[0] * LINE + p[1] - (5 * LINE - 1),
    "mean": lambda x: jnp.append(x[0] - np.array([3e3, 5e3]), x[1]),
}


def solve_in_units(name, x0, factor=1.0, inverse_units=(1, 1)):
    residual = lambda p, k, c, w: c * switch(IN_FLOAT32.values(), 12)(p * w, k)
    args = jnp.int32(list(IN_FLOAT32).index(name)), float(factor), np.array(inverse_units, float)
    return jaxcg.least_squares(residual, np.array(x0, float), args)


@near_rounding
def test_the_units_of_each_unknown_and_of_the_residuals_do_not_matter():
    expected = by_scipy(lambda p: decay(p, xp=np), [1, 1])
    for factor, *units in [
        (1, 1, 1),
        (1e25, 1, 1),
        (1e-25, 1, 1),
        (1, 1e25, 1e-25),
        (1e25, 1e25, 1),
        (1e-25, 1e-25, 1),
    ]:
        inverse = 1 / np.array(units, float)
        x, info = solve_in_units("decay", units, factor, inverse)
        assert info.converged
        assert_allclose(x * inverse, expected, rtol=1e-4)


@near_rounding
def test_an_unknown_that_starts_tiny_moves():
    for start in 1e-7, 1e-13, 1e-19, 1e-30:
        p, info = solve_in_units("line", (start, 1))
        assert info.converged
        assert_allclose(p, [5, -1], atol=1e-3)


@near_rounding
def test_a_huge_column_does_not_overflow_at_a_start_of_zero():
    x, info = solve_in_units("mean", (0, 0), inverse_units=(1e25, 1))
    assert info.converged
    assert_allclose(x, [4e-22, 0], rtol=1e-5)


AWKWARD = {
    "outside the domain": (lambda x: jnp.log(100 * jnp.append(x, x[0])), (5, 5), (0.01, 0.01)),
    "an unknown without effect": (lambda x: x[0] - np.arange(3.0), (5, 7), (1, 7)),
    "two with one effect": (lambda x: x[0] + x[1] - np.arange(3.0) / 3, (0, 0), (1 / 6, 1 / 6)),
    "an exact fit at zero": (lambda x: jnp.exp(np.array([[1, 2], [3, 1], [1, 1]]) @ x) - 1, (1, 2), (0, 0)),
    "a singular root": (lambda x: jnp.append(x**2, x[0] - x[1]), (1, 2), (0, 0)),
    "too large for Gauss-Newton": (
        lambda x: jnp.array([x[0] + 1, x[0] - 1 - 5 * x[0] ** 2, x[1]]),
        (0.05, 1),
        (0, 0),
    ),
}


IN_FLOAT64 = {name: case[0] for name, case in AWKWARD.items()} | {
    "decay": decay,
    "wrong sign": lambda x: jnp.append(negated_gradient(x), 1),
    "a square": lambda p: p[0] * LINE + p[1] ** 2 - (2 * LINE - 1),
}


def solve(name, x0):
    which = jnp.int32(list(IN_FLOAT64).index(name))
    return jaxcg.least_squares(switch(IN_FLOAT64.values(), 12), np.array(x0, float), which)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_residuals(name):
    _, x0, expected = AWKWARD[name]
    x, info = solve(name, x0)
    assert info.converged and info.grad_norm <= info.tolerance
    assert_allclose(x, expected, atol=1e-7)


def test_poor_starts():
    """Among them a decay that is over at once, one that grows by e¹²⁰, and unknowns of no size at all."""
    expected = by_scipy(lambda p: decay(p, xp=np), [1, 1])
    for x0 in [(0, 0), (1e-30, 1e-30), (1e-3, 10), (1, -30), (1e8, 1), (-5, 3), expected]:
        x, info = solve("decay", x0)
        assert info.converged, x0
        assert_allclose(x, expected, rtol=1e-7, err_msg=str(x0))


def test_a_fit_converges_where_a_squared_unknown_vanishes():
    p, info = solve("a square", (1, 1))
    assert info.converged
    assert_allclose(p, [LINE @ (2 * LINE - 1) / (LINE @ LINE), 0], atol=1e-6)


def test_failures_are_named():
    x, info = solve("wrong sign", (1, 2))
    assert info.status == Status.STAGNATED and "check its gradient" in info.message
    assert_allclose(x, (1, 2))
    x, info = solve("outside the domain", (-1, 1))
    assert info.status == Status.NON_FINITE and np.isnan(x).all()


def test_an_explicit_tolerance_is_absolute():
    for gtol, status in [(1e-3, Status.CONVERGED), (1e-30, Status.STAGNATED)]:
        x, info = jaxcg.least_squares(decay, np.ones(2), gtol=gtol)
        assert info.status == status and info.tolerance == gtol
        gradient = np.array([np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T)]) @ decay(np.asarray(x), xp=np)
        assert_allclose(info.grad_norm, np.abs(gradient).max(), atol=1e-13)


def test_many_unknowns_with_a_preconditioner():
    n = 300
    A = np.tril(np.ones((n, n))) / n
    truth = np.sin(np.arange(n) / 20)
    residual = lambda x: A @ jnp.sinh(x) - A @ np.sinh(truth)
    x, plain = jaxcg.least_squares(residual, np.zeros(n))
    y, helped = jaxcg.least_squares(residual, np.zeros(n), M=np.linalg.inv(A.T @ A + 1e-5 * np.eye(n)))
    assert plain.converged and helped.converged and helped.hvp_evaluations < plain.hvp_evaluations / 2
    assert_allclose([x, y], [truth, truth], atol=1e-9)


def test_derivatives_in_the_data_match_finite_differences_although_residuals_remain():
    direction, h = np.cos(5 * T), 1e-3

    def ours(t):
        x, info = jaxcg.least_squares(
            lambda p, y: (decay(p, y), p[0] * y[0]), np.ones(2), Y + t * direction, has_aux=True
        )
        return jnp.array([*x, info.value, info.aux])

    def theirs(t):
        y = Y + t * direction
        x = by_scipy(lambda p: decay(p, y, np), [1, 1])
        return np.array([*x, np.sum(decay(x, y, np) ** 2) / 2, x[0] * y[0]])

    first, second = jax.jit(lambda t: jax.jvp(lambda t: jax.jvp(ours, (t,), (1.0,))[1], (t,), (1.0,)))(0.0)
    assert_allclose(first, (theirs(h) - theirs(-h)) / (2 * h), rtol=1e-4)
    assert_allclose(second, (theirs(30 * h) - 2 * theirs(0) + theirs(-30 * h)) / (30 * h) ** 2, rtol=1e-2)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="swapped"):
        jaxcg.least_squares(np.ones(2), decay)
    with pytest.raises(TypeError, match="has_aux=True"):
        jaxcg.least_squares(lambda p: (decay(p), 3), np.ones(2))
