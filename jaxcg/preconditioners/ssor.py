"""Symmetric successive over-relaxation."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcg.core.arguments import nonnegative
from jaxcg.core.struct import pytree
from jaxcg.preconditioners._shared.base import invert
from jaxcg.preconditioners._shared.matrix import at_once, divisors, read, to_device
from jaxcg.preconditioners._triangular.factor import SWEEPS, Factor, Factorised


@pytree
class SSOR(Factorised):
    """The lower triangle of the matrix itself, as a factor."""

    omega: jax.Array
    lower: jax.Array
    columns: jax.Array
    pivots: jax.Array

    @property
    def description(self) -> str:
        return "ssor"

    def refresh(self, A: Any) -> "SSOR":
        return _refresh(self, self._values(A))

    def _load(self, values: Any, inverse: Any) -> "SSOR":
        entries = values[self.lower] * (self.omega * inverse)[self.columns].astype(values.dtype)
        factor = self.factor.load(entries, 1 / (inverse * self.omega * (2 - self.omega)))
        return dataclasses.replace(self, factor=factor)


@jax.jit
def _refresh(M: SSOR, values: jax.Array) -> SSOR:
    return M._load(values, invert(values[M.pivots]))


@at_once
def ssor(A: Any, *, omega: float = 1.0, sweeps: int = SWEEPS) -> SSOR:
    """Return symmetric over-relaxation, `M⁻¹ = (D + ω L) D⁻¹ (D + ω Lᴴ) / (ω (2 - ω))` for `A = L + D + Lᴴ`.

    Args:
        A: A concrete matrix.
        omega: The relaxation factor, between 0 and 2. The default is symmetric Gauss-Seidel.
        sweeps: On a GPU or TPU, the Jacobi sweeps that stand in for each triangular solve.

    Examples:
        >>> M = jaxcg.preconditioners.ssor(np.array([[2.0, 1.0], [1.0, 2.0]]))
        >>> print(M @ jnp.ones(2))
        [0.375 0.25 ]

    Reference:
        Saad (2003), Iterative Methods for Sparse Linear Systems, section 10.2.
    """
    import scipy.sparse

    if not 0 < nonnegative(omega, "omega") < 2:
        raise ValueError(f"`omega` must lie strictly between 0 and 2, but is {omega}.")
    matrix = read(A, "ssor")
    numbered = matrix.numbered()
    lower = scipy.sparse.tril(numbered, -1, "csr")
    factor = Factor.plan(lower, np.arange(matrix.size), matrix.dtype, sweeps)
    M = SSOR(matrix.source(), factor, float(omega), lower.data, lower.indices, numbered.diagonal())  # type: ignore[arg-type]
    return to_device(M._load(np.pad(matrix.csr.data, (1, 0)), 1 / divisors(matrix.csr)), matrix.dtype)
