"""A preconditioner for a Hessian, a Jacobian or `Jᵀ J`, which is to be refreshed at other points."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Literal

import jax
import numpy as np

from jaxcg.core.struct import PyTree
from jaxcg.operators.derivative import Derivative
from jaxcg.operators.probing.colouring import dense_rows, on_pattern, ones_on
from jaxcg.operators.probing.detection import Prober
from jaxcg.operators.probing.flat import Flat
from jaxcg.preconditioners import _sparse_function
from jaxcg.preconditioners._auto.candidates import for_sparse
from jaxcg.preconditioners._auto.task import Wishes
from jaxcg.preconditioners._general import for_general
from jaxcg.preconditioners._shared.base import Preconditioner, because
from jaxcg.preconditioners._shared.matrix import (
    HostMatrix,
    UnsolvableError,
    definite_part,
    unequal_pair,
)

Kind = Literal["hessian", "jacobian", "gram"]

# The point is moved by about these shares of its size, and by the next if the derivative is not finite there.
_PERTURBATIONS = 1e-3, -1e-3, 1e-6, -1e-6
# A small perturbation shows only a small asymmetry, which may grow. So a Jacobian counts as symmetric only if
# it is so within this many epsilons.
_EPSILONS_OF_ASYMMETRY = 64


def of_derivative(
    derivative: Derivative, kind: Kind, bounds: Any = None, wishes: Wishes = Wishes(), shift: Any = 0.0
) -> Any:
    """Return a preconditioner for a concrete derivative, which must be refreshed before it is used.

    For the kind `"gram"`, the derivative is `J`. `bounds` is None, or the lower and upper ones on the point.
    """
    import scipy.sparse

    matrix, nearby = _matrices(derivative, bounds)
    kept_rows, hermitian = None, kind != "jacobian"
    if kind == "gram":
        is_kept = ~dense_rows(matrix)
        kept_rows, J = None if is_kept.all() else is_kept, matrix[is_kept]
        matrix = on_pattern(
            J.conj().T @ J, (ones := ones_on(J)).T @ ones + scipy.sparse.eye_array(J.shape[1], dtype=bool)
        )
        matrix.setdiag(matrix.diagonal() + float(shift))
    elif matrix.shape[0] != matrix.shape[1]:
        raise ValueError("`A` must be square. For a least-squares problem, pass `J.T @ J`.")
    tolerance = _EPSILONS_OF_ASYMMETRY * np.finfo(matrix.dtype).eps
    is_symmetric = (
        hermitian or unequal_pair(definite_part(HostMatrix(nearby, nearby.dtype)).csr, tolerance) is None
    )

    def choose(host: HostMatrix, near_null: Any) -> Preconditioner:
        own = wishes._replace(near_null=near_null, is_newton_matrix=True)
        part = host if hermitian else definite_part(host, may_negate=True)
        if not hermitian and not (is_symmetric and np.all(part.csr.diagonal().real >= 0)):
            return because(*for_general(host))
        try:
            return for_sparse(_with_diagonal(part, abs(part.csr.diagonal())), own)
        except UnsolvableError:
            # The set-up needs a definite matrix, and the refresh does not. A dominant diagonal makes it one.
            return for_sparse(_with_diagonal(part, abs(part.csr).sum(axis=1)), own)

    return _sparse_function.build(
        matrix, Flat.of(None, derivative.x), hermitian, choose, wishes.near_null, kept_rows
    )


def _with_diagonal(matrix: HostMatrix, diagonal: np.ndarray) -> HostMatrix:
    csr = matrix.csr.copy()
    csr.data[matrix.rows == csr.indices] = diagonal
    return matrix._replace(csr=csr)


def _matrices(derivative: Derivative, bounds: Any) -> tuple[Any, Any]:
    """Return the matrix to set up with, on a pattern that has room for later entries; and the one nearby."""
    at = lambda x: Prober(Flat.of(dataclasses.replace(derivative, x=x), x))
    prober = next(
        (p for p in map(at, _nearby(derivative.x, bounds)) if p.is_finite()), here := at(derivative.x)
    )
    nearby = prober.matrix()
    if prober is here or not here.is_finite():
        return nearby, nearby
    matrix = here.matrix_on(nearby)
    pattern = ones_on(nearby) + ones_on(matrix)
    # At a point where most entries vanish, their values say little about the later ones.
    return on_pattern(matrix if 2 * matrix.nnz > nearby.nnz else nearby, pattern), nearby


def _nearby(x: PyTree, bounds: Any) -> Iterator[PyTree]:
    """Yield random points near `x`, and within the bounds."""
    rng, (x, bounds) = np.random.default_rng(0), jax.device_get((x, bounds))
    lower, upper = bounds or (jax.tree.map(lambda _: -np.inf, x), jax.tree.map(lambda _: np.inf, x))

    def moved(share: float, a: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
        size = np.maximum(abs(a), abs(a).mean() if a.any() else 1)
        step = share * np.minimum(size, upper - lower) * rng.uniform(0.5, 1, a.shape)
        is_outside = (a.real + step < lower) | (a.real + step > upper)
        return (a + np.where(is_outside, -step, step)).astype(a.dtype)

    for share in _PERTURBATIONS:
        yield jax.device_put(
            jax.tree.map(lambda *leaves, share=share: moved(share, *leaves), x, lower, upper)
        )
