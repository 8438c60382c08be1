"""Exact steps along given directions, and the making of conjugate ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from jaxcg.linear import make_conjugate
from tests.support import A2, B2, with_spectrum


@pytest.mark.parametrize("complex_valued", [False, True])
def test_each_iterate_minimises_over_the_span_so_far(complex_valued):
    A, rng = with_spectrum(np.arange(1.0, 6.0), complex_valued=complex_valued), np.random.default_rng(2)
    V, b, x0 = rng.standard_normal((5, 5)), rng.standard_normal(5), rng.standard_normal(5)
    D = np.asarray(make_conjugate(A, V))
    assert_allclose(D.conj() @ A @ D.T, np.eye(5), atol=1e-12)
    x, info = jaxcg.conjugate_directions(A, b, D, x0, history="iterates")
    assert info.converged and info.iterations == 5
    assert_allclose(x, np.linalg.solve(A, b))
    for k in range(1, 5):
        Q = V[:k].T
        assert_allclose(info.history.x[k], x0 + Q @ np.linalg.solve(Q.T @ A @ Q, Q.T @ (b - A @ x0)))


def test_coordinate_axes_solve_a_diagonal_matrix_and_no_other():
    assert jaxcg.conjugate_directions(np.diag([4.0, 3.0]), B2, np.eye(2))[1].converged
    x, info = jaxcg.conjugate_directions(A2, B2, np.eye(2))
    assert info.status == Status.MAX_ITERATIONS
    assert_allclose(x, [1 / 4, 7 / 12])
    assert (
        jaxcg.conjugate_directions(np.diag([1.0, -1.0]), B2, np.eye(2))[1].status
        == Status.NOT_POSITIVE_DEFINITE
    )


def test_a_dependent_vector_becomes_zero_and_is_passed_over():
    directions = make_conjugate(A2, [B2, 3 * B2, np.array([1.0, 0.0])])
    assert isinstance(directions, list) and not np.any(directions[1])
    assert jaxcg.conjugate_directions(A2, B2[::-1], directions)[1].converged


def test_a_newton_step_on_the_sphere_is_solved_in_the_tangent_space():
    """The sphere is xᵀ W x = 1, with the metric W, and the cost is ½ xᵀ K x."""
    n, rng = 8, np.random.default_rng(0)
    K, w = with_spectrum(np.arange(1.0, n + 1) ** 2), np.linspace(1, 2, n)
    values, vectors = np.linalg.eigh(K / np.sqrt(np.outer(w, w)))
    lowest = vectors[:, 0] / np.sqrt(w)
    x = lowest + 1e-2 * rng.standard_normal(n)
    x /= np.sqrt(x @ (w * x))
    tangent = lambda v: v - x * (x @ (w * v))
    hessian = lambda v: tangent(K @ v / w) - (x @ K @ x) * v
    step, info = jaxcg.cg(
        hessian, -tangent(K @ x / w), inner=lambda u, v: u @ (w * v), null_space=[x], rtol=1e-12
    )
    assert info.converged and info.iterations <= n and abs(x @ (w * step)) < 1e-14
    # Newton's method here is Rayleigh-quotient iteration.
    expected = np.linalg.solve(K - (x @ K @ x) * np.diag(w), w * x)
    assert_allclose(x + step, expected / (x @ (w * expected)), atol=1e-10)
    assert (x + step) @ K @ (x + step) / ((x + step) @ (w * (x + step))) - values[0] < 1e-3 * (
        x @ K @ x - values[0]
    )
