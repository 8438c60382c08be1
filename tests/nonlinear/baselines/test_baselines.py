"""The baselines behave as the textbook says."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.line_search import Exact
from tests.nonlinear.problems import quadratic, solve
from tests.nonlinear.test_cg import A, B, N, bumpy, bumpy_gradient, iterates, unit

SOLUTION = np.linalg.solve(A, B)


def test_steepest_descent_is_linear_and_zigzags():
    x = iterates(jaxcg.SteepestDescent(Exact()), quadratic, np.zeros(N), (A, B), steps=60)
    errors = np.sqrt(np.einsum("ki,ij,kj->k", x - SOLUTION, A, x - SOLUTION))
    rates, steps = errors[1:] / errors[:-1], np.diff(x, axis=0)
    assert rates.max() <= 99 / 101 and rates[-1] > 0.9
    assert_allclose([unit(s) @ unit(t) for s, t in zip(steps, steps[1:], strict=False)], 0, atol=1e-8)


def errors_on_rosenbrock(method):
    """Each cap gives one iterate, from the program that the hard cases use."""
    run = lambda **options: solve(method, "rosenbrock", (-1.2, 1), **options)
    points = [run(maxiter=k)[0] for k in range(run()[1].iterations + 1)]
    errors = np.linalg.norm(np.array(points) - 1, axis=1)
    errors = errors[errors > 1e-13]
    return errors[np.append(True, np.diff(errors) != 0)]


@pytest.mark.parametrize("method", ["bfgs", "sr1"])
def test_quasi_newton_is_superlinear(method):
    errors = errors_on_rosenbrock(method)
    assert errors[-1] < 1e-5 * errors[-5] < errors[-5] * (errors[-10] / errors[-14]) / 100


def test_newton_is_quadratic():
    errors = errors_on_rosenbrock("newton")
    # The theory allows ‖H⁻¹‖ L / 2, about 3,000 here, for the constant.
    assert errors[-1] < 1e-5 and np.all(errors[-3:] < 100 * errors[-4:-1] ** 2)


@pytest.mark.parametrize(("method", "memory"), [(jaxcg.LBFGS(memory=3), 3), (jaxcg.BFGS(), None)])
def test_directions_are_those_of_the_bfgs_formula(method, memory):
    x = iterates(method, bumpy, np.ones(N), steps=9)
    g = np.array([bumpy_gradient(point) for point in x])
    pairs = list(zip(np.diff(x, axis=0), np.diff(g, axis=0), strict=True))
    for k in range(1, 9):
        s, y = pairs[k - 1 if memory else 0]
        H = np.eye(N) * (s @ y) / (y @ y)
        for s, y in pairs[max(k - (memory or k), 0) : k]:
            V = np.eye(N) - np.outer(y, s) / (s @ y)
            H = V.T @ H @ V + np.outer(s, s) / (s @ y)
        assert_allclose(unit(pairs[k][0]), unit(-H @ g[k]), atol=1e-8)


@pytest.mark.parametrize(
    ("order", "visits"), [("cyclic", [*range(N)]), ("back-and-forth", [*range(N), *range(N - 2, 0, -1)])]
)
def test_coordinate_descent_is_gauss_seidel(order, visits):
    x = np.zeros(N)
    for i in 2 * visits:
        x[i] += (B - A @ x)[i] / A[i, i]
    assert_allclose(
        iterates(jaxcg.CoordinateDescent(order, Exact()), quadratic, 0 * x, (A, B), steps=2)[2], x
    )


def test_poor_scaling_stalls_steepest_descent_only():
    fun, x0 = lambda x: 1e9 * x[0] ** 2 + x[1] ** 2, np.array([1e-9, 1])
    method = jaxcg.SteepestDescent(Exact())
    descend = lambda M: jaxcg.minimize(fun, x0, method=method, gtol=1e-12, maxiter=100, M=M)
    x, info = descend(np.eye(2))
    assert x[1] > 0.99 and not info.converged
    assert_allclose(descend(np.diag([1e-9, 1]))[0], 0, atol=1e-15)
    x, info = jaxcg.minimize(fun, x0, method="newton", gtol=1e-9)
    assert info.converged and info.iterations == 1 and info.hvp_evaluations == 4


@pytest.mark.parametrize("method", ["bfgs", "sr1", "newton", "coordinate-descent"])
def test_a_large_problem_is_refused(method):
    with pytest.raises(ValueError, match="at most 5,000 unknowns.* has 100,000. Use '.*cg'"):
        jaxcg.minimize(lambda x: jnp.sum(x**2), np.ones(100_000), method=method)
