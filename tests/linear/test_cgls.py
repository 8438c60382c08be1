"""Linear least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.support import near_rounding


def system(rows, columns, complex_valued=False):
    rng = np.random.default_rng(0)
    draw = lambda *shape: (
        rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if complex_valued else 0)
    )
    return draw(rows, columns), draw(rows)


def dense(A, b, damp=0.0):
    n = A.shape[1]
    return np.linalg.lstsq(np.vstack([A, damp * np.eye(n)]), np.append(b, np.zeros(n)))[0]


@pytest.mark.parametrize(
    "form, shape, complex_valued",
    [
        (np.asarray, (9, 4), False),
        (np.asarray, (4, 9), True),
        (scipy.sparse.coo_array, (9, 4), True),
        (scipy.sparse.linalg.aslinearoperator, (9, 4), False),
    ],
)
def test_matrices_of_any_form_with_and_without_damping(form, shape, complex_valued):
    A, b = system(*shape, complex_valued)
    given = form(A)
    for damp in (0.0, 0.7):
        x, info = jaxcg.cgls(given, b, damp=damp, rtol=1e-12)
        assert info.converged
        assert_allclose(x, dense(A, b, damp), atol=1e-10)
        assert_allclose(info.tolerance, 1e-12 * np.linalg.norm(A.conj().T @ b))


def test_iterates_are_those_of_lsqr_and_the_residual_is_the_normal_one():
    A, b = system(9, 4)
    x, info = jaxcg.cgls(1e3 * A, b, damp=500.0, maxiter=2)
    assert_allclose(x, scipy.sparse.linalg.lsqr(1e3 * A, b, damp=500.0, iter_lim=2)[0])
    assert info.status == Status.MAX_ITERATIONS
    assert_allclose(info.residual_norm, np.linalg.norm(1e3 * A.T @ (b - 1e3 * A @ x) - 500.0**2 * x))
    _, info = jaxcg.cgls(1e3 * A, b, rtol=0.0, atol=100.0)
    assert info.converged and info.residual_norm <= info.tolerance == 100 and info.iterations > 0


def test_a_function_between_pytrees_and_a_start_that_is_not_damped_towards():
    A, b = system(9, 4)
    fun = lambda x: (A[:5] @ jnp.append(x["u"], x["v"]), A[5:] @ jnp.append(x["u"], x["v"]))
    x, _ = jaxcg.cgls(fun, (b[:5], b[5:]), {"u": np.ones(3), "v": 5.0}, damp=2.0, rtol=1e-12)
    assert_allclose(np.append(x["u"], x["v"]), dense(A, b, 2.0))


def test_rank_deficiency_gives_the_shortest_solution_also_with_no_tolerance():
    A, b = system(9, 4)
    A[:, 3] = A[:, 0] + A[:, 1]
    for rtol, statuses in [(1e-12, [Status.CONVERGED]), (0.0, [Status.CONVERGED, Status.STAGNATED])]:
        x, info = jaxcg.cgls(A, b, rtol=rtol)
        assert info.status in statuses
        assert_allclose(x, np.linalg.pinv(A) @ b, atol=1e-9)


def test_the_error_is_at_most_rounding_times_the_square_of_the_condition_number():
    for seed in range(8):
        U, _, V = np.linalg.svd(np.random.default_rng(seed).standard_normal((9, 4)), full_matrices=False)
        A = U * np.geomspace(1, 1e-5, 4) @ V
        assert_allclose(jaxcg.cgls(A, A @ np.ones(4), rtol=0.0)[0], 1, rtol=4e10 * np.finfo(float).eps)


def test_jacobi_scales_the_columns():
    A, b = system(60, 20)
    A *= np.geomspace(1, 1e4, 20)
    (x, scaled), (_, plain) = jaxcg.cgls(A, b, rtol=1e-12, M="jacobi"), jaxcg.cgls(A, b, rtol=1e-12)
    assert_allclose(x, dense(A, b), rtol=1e-6)
    assert scaled.iterations < plain.iterations / 2


@near_rounding
def test_any_scale_in_float32():
    A, b = system(9, 4)
    for a, c in [(1e25, 1), (1e-25, 1), (1, 1e25), (1, 1e-25), (1e25, 1e25), (1e-25, 1e-25)]:
        x, info = jaxcg.cgls(a * A, c * b, damp=a)
        assert info.converged
        assert_allclose(np.float64(x) * a / c, dense(A, b, 1.0), rtol=1e-3)


@pytest.mark.parametrize("shape, options", [((6, 3), {"maxiter": 1}), ((3, 6), {})])
def test_derivatives_in_the_matrix_the_data_and_the_damping(shape, options):
    A, b = system(*shape, complex_valued=True)
    weights = np.arange(1.0, shape[1] + 1)

    def exact(A, b, damp):
        adjoint = A.conj().T
        if shape[0] > shape[1]:
            return jnp.linalg.solve(adjoint @ A + damp**2 * np.eye(shape[1]), adjoint @ b)
        return adjoint @ jnp.linalg.solve(A @ adjoint + damp**2 * np.eye(shape[0]), b)

    ours = lambda A, b, damp: jaxcg.cgls(A, b, damp=damp, rtol=1e-12, **options)[0]
    found, expected = (
        jax.jit(jax.grad(lambda *a, f=f: weights @ f(*a).real, (0, 1, 2))) for f in (ours, exact)
    )
    for damp in (0.0, 0.5):
        for actual, desired in zip(found(A, b, damp), expected(A, b, damp), strict=True):
            assert_allclose(actual, desired, atol=1e-9)


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((np.ones((3, 2)), np.ones(2)), {}, "`b` must have 3 rows"),
        ((np.ones((3, 2)), np.ones(3), np.ones(3)), {}, "`x0` must have shape"),
        ((lambda x: np.ones((3, 2)) @ x, np.ones(3)), {}, "as `x0`"),
        ((lambda x: x, np.ones(3), np.ones(2)), {}, "shape of `b`"),
        ((np.ones((3, 2)), np.ones(3)), {"damp": -1.0}, "`damp`"),
        ((np.ones((3, 2)), np.ones(3)), {"M": np.eye(3)}, "`M` has shape"),
    ],
)
def test_mistakes_are_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jaxcg.cgls(*arguments, **options)
