"""What CG learns about the spectrum, and what deflation does with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxcg
from tests.support import in_float32, with_spectrum

N = 300
SMALL = [1e-4, 3e-4, 1e-3, 2e-3]
A = with_spectrum([*SMALL, *np.linspace(0.5, 10, N - 4)])
B = np.random.default_rng(5).standard_normal(N)


@pytest.mark.parametrize("M", [None, "ssor"])
def test_the_extreme_eigenvalues_of_the_preconditioned_matrix(M):
    M = M and jaxcg.preconditioners.ssor(A)
    found = jaxcg.cg(A, B, M=M, rtol=1e-10, spectrum=True)[1].spectrum
    exact = np.sort(scipy.linalg.eigvals(A if M is None else np.asarray(M @ A)).real)
    assert_allclose(
        [found.smallest, found.largest, found.condition],
        [exact[0], exact[-1], exact[-1] / exact[0]],
        rtol=1e-2,
    )
    assert_allclose(found.ritz_values()[[0, -1]], [found.smallest, found.largest], rtol=1e-6)


def test_the_error_estimate_bounds_the_error_within_a_modest_factor():
    K = with_spectrum(np.linspace(1, 100, N))
    for rtol in (1e-3, 1e-8):
        x, info = jaxcg.cg(K, B, rtol=rtol, spectrum=True)
        e = x - np.linalg.solve(K, B)
        assert 1 <= info.spectrum.error / np.sqrt(e @ K @ e) < 5


def test_a_slow_solve_suggests_the_cure_that_fits_its_spectrum():
    assert "`deflate`" in jaxcg.cg(A, B, maxiter=60, spectrum=True)[1].message
    message = jaxcg.cg(with_spectrum(np.geomspace(1, 1e4, N)), B, maxiter=60, spectrum=True)[1].message
    assert "better `M`" in message and "`deflate`" not in message


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_deflated_eigenvalues_no_longer_count(scale):
    vectors = np.linalg.eigh(A)[1][:, [0, 1, 2, 3, 0]].T
    x, info = jaxcg.cg(scale * A, B, deflate=vectors, rtol=1e-10)
    assert_allclose(scale * x, np.linalg.solve(A, B), rtol=1e-6)
    assert info.iterations <= np.log(2e10) / 2 * np.sqrt(10 / 0.5) + 3


@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-8), in_float32(np.float32, 1e-2)])
def test_recycling_through_scan_halves_the_iterations(dtype, rtol):
    bs = np.random.default_rng(0).standard_normal((5, N)).astype(dtype)

    def solve(recycler, b):
        _, info = jaxcg.cg(A.astype(dtype), b, deflate=recycler, rtol=rtol)
        return info.recycler, (info.iterations, info.converged)

    _, (iterations, converged) = jax.lax.scan(solve, jaxcg.Recycler.empty(bs[0], 6), bs)
    assert converged.all() and iterations[-1] < 0.5 * iterations[0]


def test_deflation_leaves_the_derivative_alone():
    loss = lambda t: jaxcg.cg(t * A, B, deflate=[t * B], rtol=1e-10)[0] @ B
    assert_allclose(jax.jit(jax.grad(loss))(1.0), -B @ np.linalg.solve(A, B), rtol=1e-7)


def gaussian_kernel(length, points):
    return jnp.exp(-0.5 * (points[:, None] - points[None]) ** 2 / length**2) + 0.1 * jnp.eye(len(points))


@pytest.mark.parametrize("dtype", [in_float32(np.float32), np.float64])
def test_the_logdet_of_a_diagonal_matrix_is_exact_at_any_scale(dtype):
    for scale in (1e-20, 1.0, 1e20):
        d = scale * np.geomspace(1, 1e3, 50)
        value, info = jaxcg.logdet(np.diag(d).astype(dtype), jax.random.key(0), probes=2)
        assert info.converged and value.dtype == dtype
        assert_allclose(value, np.log(d).sum(), rtol=1e-5 if dtype == np.float32 else 1e-9)


def test_the_logdet_lies_within_its_standard_error_and_a_preconditioner_shrinks_that():
    K = gaussian_kernel(0.3, np.linspace(0, 5, 200))
    errors = []
    for M in (None, jaxcg.preconditioners.nystrom(K, 30)):
        values, info = jax.vmap(lambda key, M=M: jaxcg.logdet(K, key, M=M, probes=16))(
            jax.random.split(jax.random.key(0), 40)
        )
        z = (values - np.linalg.slogdet(K)[1]) / info.standard_error
        assert abs(z.mean()) < 0.6 and 0.6 < z.std() < 1.6
        errors.append(info.standard_error.mean())
    assert errors[1] < 0.1 * errors[0]


def test_the_derivatives_of_the_logdet_are_unbiased():
    points = np.linspace(0, 5, 30)
    estimate = lambda t, key: jaxcg.logdet(gaussian_kernel(t, points), key, M="jacobi", probes=8, rtol=1e-9)[
        0
    ]
    both = lambda f, *args: jnp.stack(jax.jvp(lambda t: jax.grad(f)(t, *args), (0.4,), (1.0,)))
    samples = jax.jit(jax.vmap(lambda key: both(estimate, key)))(jax.random.split(jax.random.key(1), 200))
    exact = both(lambda t: jnp.linalg.slogdet(gaussian_kernel(t, points))[1])
    error = samples.std(0) / 200**0.5
    assert np.all(abs(samples.mean(0) - exact) < 4 * error) and np.all(error < 0.05 * abs(exact))


def test_the_logdet_refuses_what_it_cannot_estimate():
    value, info = jaxcg.logdet(np.diag([1.0, -2.0]), jax.random.key(0))
    assert np.isnan(value) and info.status == jaxcg.Status.NOT_POSITIVE_DEFINITE
    with pytest.raises(TypeError, match="determinant of `M`"):
        jaxcg.logdet(np.eye(2), jax.random.key(0), M=lambda r: r)
    with pytest.raises(TypeError, match="`key`"):
        jaxcg.logdet(np.eye(2), jnp.ones(2))
