"""Matrices and measurements for the tests of preconditioners."""

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from benchmarks.systems import relative_residual, right_hand_side

apply = jax.jit(lambda M, v: M @ v)


def diffusion(conductivity, boundary=2.0):
    """Finite volumes on a grid of cells. With `boundary=0` nothing leaves, and the matrix is singular."""
    cells, parts = np.arange(conductivity.size).reshape(conductivity.shape), []
    for axis in range(conductivity.ndim):
        index, k = np.moveaxis(cells, axis, 0), np.moveaxis(conductivity, axis, 0)
        i, j, w = index[1:].ravel(), index[:-1].ravel(), (2 / (1 / k[1:] + 1 / k[:-1])).ravel()
        edge = index[[0, -1]].ravel()
        parts += [(w, i, i), (w, j, j), (-w, i, j), (-w, j, i), (boundary * k[[0, -1]].ravel(), edge, edge)]
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((values, (rows, columns)))


def rough_diffusion(side=15, seed=0):
    return diffusion(10 ** np.random.default_rng(seed).random((side, side)))


def with_phases(A):
    """A complex Hermitian matrix with the spectrum of `A`."""
    phases = sp.diags_array(np.exp(0.3j * np.random.default_rng(0).random(A.shape[0])))
    return sp.csr_array(phases @ A @ phases.conj()).sorted_indices()


def random_definite(size, density, seed, dtype=float):
    """A dominant matrix with a random pattern."""
    B = sp.random_array((size, size), density=density, rng=seed, dtype=dtype)
    B = B + B.conj().T
    return sp.csr_array(B + sp.diags_array(abs(B).sum(axis=1) + 0.1))


def as_matrix(M, size):
    return np.asarray(apply(M, np.eye(size)))


def on_host(M, A, shape=(-1,)):
    """Return `M` for SciPy's solvers, so that only `M` itself is compiled."""
    return LinearOperator(A.shape, lambda r: np.asarray(apply(M, r.reshape(shape))).ravel(), dtype=A.dtype)


def iterations(A, M, b=None, shape=(-1,)):
    """Count by SciPy's CG, to a true relative residual of 1e-8."""
    b, residuals = right_hand_side(A) if b is None else b, []
    inverse = None if M is None else on_host(M, A, shape)

    def watch(x):
        residuals.append(relative_residual(A, x, b))
        if residuals[-1] <= 1e-8:
            raise StopIteration

    try:
        cg(A, b, rtol=1e-14, M=inverse, callback=watch)
    except StopIteration:
        return len(residuals)
    raise AssertionError(f"CG only reached a residual of {min(residuals):.1e}.")


def kept_bytes(M):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(M))
