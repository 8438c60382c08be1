"""`bicgstab` and `gmres` on matrices without symmetry, against dense solves and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg as sla
from numpy.testing import assert_allclose

import jaxcg
from benchmarks.compilation import program_size
from jaxcg import Status
from tests.contract.padded import gradients, solve
from tests.support import near_rounding, path_laplacian, tridiagonal

both = pytest.mark.parametrize("name", ["bicgstab", "gmres"])
N = 20
RNG = np.random.default_rng(0)
A, B = 2 * np.eye(N) + RNG.standard_normal((N, N)) / N**0.5, RNG.standard_normal(N)
M = np.linalg.inv(np.tril(A))
UNITS = 10 ** RNG.uniform(-4, 4, 50)


def advection(n, peclet):
    return tridiagonal(n) + peclet * (np.eye(n) - np.eye(n, k=-1))


def test_the_iterates_of_bicgstab_are_scipys():
    theirs = []
    sla.bicgstab(A, B, M=M, maxiter=4, callback=lambda x: theirs.append(x.copy()))
    assert_allclose([solve("bicgstab", A, B, M=M, maxiter=k)[0] for k in range(1, 5)], theirs, atol=1e-11)


def least_residual(A, M, x, b, steps):
    """Return the best point in `x + M K`, for the Krylov space `K` of `A M` and the residual."""
    r = b - A @ x
    Z = M @ np.linalg.qr(np.stack([np.linalg.matrix_power(A @ M, k) @ r for k in range(steps)], 1))[0]
    return x + Z @ np.linalg.lstsq(A @ Z, r)[0]


def test_complex_gmres_has_the_least_residual_between_restarts():
    C, b = A + 1j * np.diag(B), B + 1j * B[::-1]
    _, info = jaxcg.gmres(C, b, M=M, restart=3, maxiter=5, rtol=1e-12, history="iterates")
    expected = [least_residual(C, M, 0 * b, b, k) for k in (1, 2, 3)]
    expected += [least_residual(C, M, expected[2], b, k) for k in (1, 2)]
    assert info.status == Status.MAX_ITERATIONS
    assert_allclose(info.history.x[1:], expected, atol=1e-11)
    assert_allclose(info.history.residual_norm[1:], np.linalg.norm(b - expected @ C.T, axis=1))


@both
def test_a_complex_function_gets_complex_coefficients_only_if_it_allows_them(name):
    """A multiple of the identity takes one step with complex coefficients, and two with real ones."""
    b = B + 1j * B[::-1]
    run = jax.jit(lambda c: getattr(jaxcg, name)(lambda v: (1 + 2j) * v + c * v.conj(), b, rtol=1e-12))
    for c in 0.0, 0.5:
        x, info = run(c)
        assert info.converged and (info.iterations == 1) == (c == 0)
        assert_allclose((1 + 2j) * x + c * x.conj(), b)


@near_rounding
@both
def test_advection_and_its_gradient_with_rows_of_any_size(name):
    K, exact = advection(50, 2.0), np.cos(np.arange(50) / 5)
    is_inside = np.arange(50)[:, None] % 49 > 0
    for scaled in (
        1e20 * K,
        K + 1e12 * np.eye(50) * ~is_inside,
        np.where(is_inside, 2e11 * K, np.eye(50)),
        np.where(is_inside, 1e-6 * K, np.eye(50)),
        UNITS[:, None] * K,
    ):
        x, info = solve(name, scaled, scaled @ exact, maxiter=2000)
        assert info.converged, info.message
        assert_allclose(x, exact, atol=2e-2)
        sizes = np.abs(scaled).max(axis=1)
        expected = np.linalg.solve((scaled / sizes[:, None]).T, np.ones(50))
        found = sizes * jax.device_get(gradient_in_b(name)(np.float32(scaled)))
        assert_allclose(found, expected, atol=2e-2 * np.abs(expected).max())


@functools.cache
def gradient_in_b(name):
    """GMRES does without restarts, which slow it greatly along a chain."""
    options = {"restart": 50} if name == "gmres" else {}
    return jax.jit(
        lambda A: jax.grad(lambda b: getattr(jaxcg, name)(A, b, **options)[0].sum())(jnp.ones(len(A)))
    )


@near_rounding
@both
def test_unknowns_in_unlike_units_never_give_a_false_success(name):
    K, exact = UNITS[:, None] * advection(50, 2.0) * UNITS, np.cos(np.arange(50) / 5)
    x, info = solve(name, K, K @ (exact / UNITS))
    assert not info.converged or np.allclose(x * UNITS, exact, atol=2e-2)


@near_rounding
@both
def test_the_gradient_solves_with_the_transposes_of_a_and_m(name):
    """One iteration is enough only with the transpose of the exact inverse."""
    found = gradients(name, A, B, M=np.linalg.inv(A), derivative_maxiter=1)
    adjoint = np.linalg.solve(A.T, np.ones(N))
    assert_allclose(found["b"], adjoint, atol=1e-5)
    assert_allclose(found["A"], -np.outer(adjoint, np.linalg.solve(A, B)), atol=1e-4)


def test_the_complex_gradient_of_a_function_equals_that_of_a_dense_solve():
    C = A + 1j * np.triu(A.T)
    gradient = lambda solve: jax.jit(jax.grad(lambda C, b: jnp.sum(solve(C, b).imag ** 3), (0, 1)))(C, B + 1j)
    found = gradient(lambda C, b: jaxcg.bicgstab(lambda v: C @ v, b, rtol=1e-12)[0])
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), found, gradient(jnp.linalg.solve))


def test_an_operator_that_jax_cannot_transpose_is_not_taken_for_symmetric():
    product = lambda v: jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, A @ s[1]), (0, v))[1]
    with pytest.raises(TypeError, match="transpose"):
        jax.eval_shape(jax.grad(lambda b: jaxcg.gmres(product, b)[0].sum()), B)


def test_gmres_takes_an_inner_solve_as_m():
    K, b = advection(100, 0.5), np.ones(100)
    x, info = jaxcg.gmres(K, b, M=lambda r: jaxcg.bicgstab(K, r, rtol=0.0, maxiter=20)[0], rtol=1e-10)
    # Without `M`, the 100 unknowns take at least 100 iterations. A restart would repair a wrong basis.
    assert info.converged and info.iterations < 30
    assert_allclose(x, np.linalg.solve(K, b))


def test_bicgstab_recovers_from_a_breakdown():
    """In the first system `⟨b, A b⟩ = 0`. In the second, the residual leaves the one row that holds `b`."""
    held = np.vstack([np.eye(20)[0], advection(20, 1.0)[1:]])
    for K, b in (np.diag([1.0, -1.0]), np.ones(2)), (held, np.eye(20)[0]):
        assert sla.bicgstab(K, b)[1] < 0
        x, info = solve("bicgstab", K, b, rtol=1e-10)
        assert info.converged
        assert_allclose(x, np.linalg.solve(K, b), atol=1e-8)


def test_a_rotation_defeats_bicgstab_which_says_so_and_not_gmres():
    K, b = np.kron(np.diag([1.0, 2, 3]), [[0, 1], [-1, 0]]), np.arange(1.0, 7)
    x, info = solve("bicgstab", K, b)
    assert info.status == Status.BREAKDOWN and "`jaxcg.gmres`" in info.message and np.isfinite(x).all()
    assert_allclose(solve("gmres", K, b)[0], np.linalg.solve(K, b))


def test_bicgstab_fails_on_a_system_without_a_solution():
    assert not solve("bicgstab", path_laplacian(8), np.arange(8.0))[1].converged


def test_gmres_that_restarts_too_soon_to_gain_anything_stagnates_at_once():
    _, info = solve("gmres", np.roll(np.eye(40), 1, 0), np.eye(40)[0])
    assert info.status == Status.STAGNATED and info.iterations == 30 and "`restart`" in info.message


@near_rounding
def test_a_derivative_on_which_gmres_stagnates_is_nan():
    """The cycle of 40 unknowns has a small share of the cotangent, which restarts keep GMRES from solving."""
    K = scipy.linalg.block_diag(2, np.roll(np.eye(40), 1, 0))
    loss = lambda b: (x := jaxcg.gmres(K, b, rtol=1e-6)[0])[0] + 1e-3 * x[1]
    assert np.isnan(jax.jit(jax.grad(loss))(np.eye(41)[0])).all()


@near_rounding
@pytest.mark.parametrize(("name", "block"), [("gmres", [[0, 1], [-1, 0]]), ("minres", [[1, 0], [0, -1]])])
def test_a_step_that_gains_nothing_is_no_sign_of_a_singular_matrix(name, block):
    """The columns are mixed, so that no scaling of the rows can help."""
    Q = np.linalg.qr(A[:4, :4] + 1)[0]
    K, b = Q @ np.kron(np.diag([1, 1e-3]), block) @ Q.T, Q @ np.ones(4)
    x, info = solve(name, K, b)
    assert info.converged
    assert_allclose(x, np.linalg.solve(K, b), atol=10)


@near_rounding
def test_gmres_does_not_overflow_where_the_first_product_is_all_but_orthogonal():
    assert_allclose(solve("gmres", np.array([[1e-20, 1], [1, 0]]), np.array([1.0, 0]))[0], [0, 1], atol=1e-6)


@both
def test_a_preconditioner_of_zero_fails_with_a_finite_x(name):
    x, info = solve(name, A, B, M=0 * A)
    assert not info.converged and np.isfinite(x).all() and "`M`" in info.message


@pytest.mark.parametrize("restart", [0, 2.5, True, None])
def test_a_bad_restart_is_named(restart):
    with pytest.raises(ValueError, match="`restart`"):
        jaxcg.gmres(A, B, restart=restart)


@pytest.mark.float32
@pytest.mark.parametrize(("name", "most_copies", "most_kernels"), [("bicgstab", 4, 95), ("gmres", 3, 110)])
def test_the_size_of_the_program(name, most_copies, most_kernels):
    shift = program_size.marked(lambda u: 3 * u - jnp.roll(u, 1, 0))
    _, copies, kernels = program_size.size(
        lambda b: getattr(jaxcg, name)(shift, b)[0], [np.ones((64, 64), "f")]
    )
    assert 0 < copies <= most_copies and (kernels <= most_kernels or jax.__version_info__ < (0, 12))
