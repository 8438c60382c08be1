"""MINRES on systems that are not definite, against dense solves and SciPy."""

import jax
import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.contract.padded import solve
from tests.support import in_float32, near_rounding, path_laplacian, with_spectrum

N = 24
SPECTRUM = np.r_[-np.geomspace(1, 30, 9), np.geomspace(0.5, 50, 15)]
A, B = with_spectrum(SPECTRUM), np.random.default_rng(1).standard_normal(N)


@pytest.mark.parametrize("M", [None, np.diag(np.linspace(1, 5, N))], ids=["plain", "preconditioned"])
def test_the_iterates_are_scipys_and_the_residuals_are_true(M):
    _, info = jaxcg.minres(A, B, M=M, maxiter=8, history="iterates")
    theirs = []
    scipy.sparse.linalg.minres(A, B, M=M, maxiter=8, callback=lambda x: theirs.append(x.copy()))
    assert_allclose(info.history.x[1:], theirs, atol=1e-10)
    assert_allclose(info.history.residual_norm[1:], np.linalg.norm(B - theirs @ A, axis=1))


def test_a_complex_system_and_its_gradient():
    H = with_spectrum(SPECTRUM, complex_valued=True)
    loss = lambda solve: lambda t: solve(H + t * np.eye(N), B + 0j).imag.sum()
    ours = loss(lambda A, b: jaxcg.minres(A, b, rtol=1e-10)[0])
    assert_allclose(*(jax.jit(jax.value_and_grad(f))(0.1) for f in (ours, loss(jax.numpy.linalg.solve))))


@near_rounding
def test_saddle_points_in_any_units():
    rng = np.random.default_rng(0)
    C = rng.standard_normal((8, 16))
    K = np.block([[with_spectrum(np.linspace(1, 9, 16)), C.T], [C, np.zeros((8, 8))]])
    # The last right-hand side has no part in the first block, so that the first step stalls.
    for units, b in (
        (np.ones(N), B),
        (np.full(N, 1e11), B),
        (10 ** rng.uniform(-3, 3, N), B),
        (np.ones(N), B * (np.arange(N) > 15)),
    ):
        x, info = jaxcg.minres(K * units * units[:, None], b * units)
        assert info.converged
        assert_allclose(x * units, np.linalg.solve(K, b), atol=2e-3)


@pytest.mark.parametrize("dtype", [in_float32(np.float32), np.float64])
def test_singular_systems(dtype):
    for S in (
        with_spectrum(SPECTRUM * (np.arange(N) % 12 > 0)),
        path_laplacian(N),
        np.diag(np.arange(N) - 3.0),
    ):
        x, info = jaxcg.minres(S.astype(dtype), (S @ B).astype(dtype))
        assert info.converged
        x, info = jaxcg.minres(S.astype(dtype), B.astype(dtype))
        assert info.status == Status.STAGNATED and np.abs(x).max() < 1e3
        assert_allclose(info.residual_norm, np.linalg.norm(B - S @ np.linalg.pinv(S, 1e-10) @ B), rtol=1e-2)


def test_an_ill_conditioned_system_is_not_taken_for_singular():
    S = with_spectrum(np.r_[1e-9, SPECTRUM[1:]])
    x, info = jaxcg.minres(S, B)
    assert info.converged
    assert_allclose(x, np.linalg.solve(S, B), rtol=1e-3)


def test_a_preconditioner_that_is_not_definite_is_named():
    assert solve("minres", A, B, M=np.diag(np.sign(SPECTRUM)))[1].status == Status.BAD_PRECONDITIONER
