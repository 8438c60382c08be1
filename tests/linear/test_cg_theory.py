"""The properties that the theory of CG promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.contract.padded import solve
from tests.support import A2, B2, X2, near_rounding, with_spectrum

N = 40
B = np.random.default_rng(3).standard_normal(N)


def errors(eigenvalues):
    """The A-norm of the error at each iteration, relative to the first."""
    A = with_spectrum(eigenvalues)
    iterates = jaxcg.cg(A, B, rtol=1e-13, maxiter=N, history="iterates")[1].history.x
    e = np.asarray(iterates) - np.linalg.solve(A, B)
    norms = np.sqrt(np.einsum("ki,ij,kj->k", e, A, e))
    return norms / norms[0]


@pytest.mark.parametrize("weighted", [False, True])
def test_conjugacy_orthogonality_and_optimality_over_the_krylov_space(weighted):
    W = np.diag(np.linspace(1, 5, N)) if weighted else np.eye(N)
    K = with_spectrum(np.linspace(1, 20, N))
    A, x0, inner = np.linalg.solve(W, K), np.ones(N), (lambda u, v: u @ W @ v) if weighted else None
    states = [jaxcg.linear.init(A, B, x0, inner=inner)]
    for _ in range(6):
        states.append(jaxcg.linear.step(A, states[-1], inner=inner))
    P, R = np.stack([s.direction for s in states[1:]]), np.stack([s.residual for s in states])
    for G in (P @ K @ P.T, R @ W @ R.T):
        assert_allclose(G, np.diag(np.diag(G)), atol=1e-11 * G.max())
    r0 = B - A @ x0
    for k, state in enumerate(states[1:], 1):
        Q = np.linalg.qr(np.stack([np.linalg.matrix_power(A, j) @ r0 for j in range(k)], 1))[0]
        assert_allclose(state.x, x0 + Q @ np.linalg.solve(Q.T @ K @ Q, Q.T @ W @ r0), atol=1e-9)
    assert_allclose(jaxcg.cg(A, B, x0, inner=inner, maxiter=6)[0], states[-1].x)


@near_rounding
@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_stepping_past_the_solution_stays_there(scale):
    M = np.diag(1 / np.diag(A2))
    state = jaxcg.linear.init(A2, scale * B2, M=M)
    state = jax.lax.fori_loop(0, 100, lambda _, s: jaxcg.linear.step(A2, s, M=M), state)
    assert_allclose(np.asarray(state.x, float) / scale, X2, rtol=1e-5)
    assert state.status == Status.RUNNING


def test_stepping_names_a_breakdown():
    A = np.diag([1.0, -1.0])
    state = jaxcg.linear.step(A, jaxcg.linear.init(A, np.ones(2)))
    assert state.status == Status.NOT_POSITIVE_DEFINITE and state.iterations == 0


@pytest.mark.parametrize("r", [1, 2, 5])
def test_distinct_eigenvalues_bound_the_iterations(r):
    assert (
        solve("cg", with_spectrum(np.repeat(np.arange(1.0, r + 1), N // r)), B, rtol=1e-11)[1].iterations == r
    )


def test_the_error_bounds():
    eigenvalues, k = np.sort(np.random.default_rng(0).uniform(1, 50, N)), np.arange(N)
    e, root = errors(eigenvalues), np.sqrt(eigenvalues[-1] / eigenvalues[0])
    assert np.all(e[:N] <= 2 * ((root - 1) / (root + 1)) ** k + 1e-12)
    assert np.all(e[1:] <= (eigenvalues[::-1] - eigenvalues[0]) / (eigenvalues[::-1] + eigenvalues[0]) + 1e-9)


def test_the_error_falls_sharply_once_each_cluster_has_had_its_iteration():
    e = errors([10, 20, 30, 40, 50, *np.linspace(0.95, 1.05, N - 5)])
    assert e[7] / e[5] < 0.05 < e[4] / e[2]
    A = with_spectrum([140, 120, *np.linspace(9.95, 10.05, 10), 0.95, 1.05])
    e = np.stack([solve("cg", A, B[:14], maxiter=k)[0] for k in range(5)]) - np.linalg.solve(A, B[:14])
    e = np.sqrt(np.einsum("ki,ij,kj->k", e, A, e))
    assert e[4] < 0.1 * e[3] and e[3] > 0.3 * e[0]


def nearly_singular():
    for n in (5, 8, 12, 20):
        yield pytest.param(scipy.linalg.hilbert(n), id=f"hilbert{n}")
    for n in (10, 50, 100):
        T = np.random.default_rng(n).standard_normal((n, n))
        yield pytest.param(T @ T.T, id=f"gram{n}")


@pytest.mark.optimised
@pytest.mark.parametrize("A", list(nearly_singular()))
def test_the_status_is_honest_on_nearly_singular_matrices(A):
    b = np.ones(len(A))
    x, info = solve("cg", A, b, rtol=0.0, atol=1e-6)
    residual = np.linalg.norm(b - A.astype(np.longdouble) @ np.asarray(x))
    assert bool(info.converged) == (residual <= 1e-6)
    assert info.converged or len(A) == 20


@pytest.mark.parametrize("M", [np.eye(N), with_spectrum(np.linspace(1, 3, N), seed=1)], ids=["plain", "M"])
def test_one_reduction_gives_the_same_iterates(M):
    A = with_spectrum(np.geomspace(1, 30, N))
    plain, single = (solve(name, A, B, M=M, maxiter=8)[0] for name in ("cg", "cg-single-reduction"))
    assert_allclose(single, plain, rtol=1e-9)


@pytest.mark.parametrize("as_function", [False, True])
def test_low_precision_iterations_reach_a_double_precision_residual(as_function):
    A = jnp.asarray(with_spectrum(np.geomspace(1, 1e3, 200)))
    b, given = np.ones(200), (lambda v: A.astype(v.dtype) @ v) if as_function else A
    x, info = jaxcg.cg(given, b, rtol=1e-12, working_dtype=jnp.float32, M=None if as_function else "jacobi")
    assert info.converged and np.linalg.norm(b - A @ x) <= 1e-12 * np.linalg.norm(b)
    assert info.iterations < 1.6 * solve("cg", A, b, rtol=1e-12)[1].iterations


@near_rounding
@pytest.mark.parametrize(("dtype", "rtol"), [(jnp.bfloat16, None), (jnp.float16, 1e-6)])
def test_half_precision_keeps_its_dtype_and_a_true_status(dtype, rtol):
    A, b = jnp.asarray(with_spectrum(np.linspace(1, 3, N)), dtype), jnp.asarray(300 * B, dtype)
    x, info = jaxcg.cg(lambda v: A @ v, b, rtol=rtol)
    residual = np.linalg.norm(np.asarray(b, float) - np.asarray(A, float) @ np.asarray(x, float))
    assert x.dtype == dtype and info.residual_norm.dtype == np.float32
    assert_allclose(info.residual_norm, residual, rtol=1e-2)
    assert info.status == (Status.STAGNATED if rtol else Status.CONVERGED)
