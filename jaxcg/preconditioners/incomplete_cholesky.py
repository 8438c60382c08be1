"""Incomplete Cholesky, by threshold or without fill."""

from typing import Any

import numpy as np

from jaxcg.core.arguments import choose, nonnegative
from jaxcg.preconditioners._shared.matrix import at_once, read
from jaxcg.preconditioners._triangular.factor import SWEEPS, Factorised
from jaxcg.preconditioners._triangular.ic0 import no_fill
from jaxcg.preconditioners._triangular.ict import threshold
from jaxcg.preconditioners._triangular.ordering import minimum_degree, natural

_ORDERS = {"minimum-degree": minimum_degree, "natural": natural}


@at_once
def incomplete_cholesky(
    A: Any,
    *,
    drop_tol: float = 1e-4,
    fill_factor: float = 3.0,
    order: str | None = None,
    sweeps: int = SWEEPS,
) -> Factorised:
    """Return `M = (L D Lᴴ)⁻¹` for a sparse unit triangular `L`, with `L D Lᴴ ≈ A`.

    If elimination breaks down, the diagonal of `A` is raised until it does not. With fill, `refresh`
    factorises on the host, through a callback; without, it runs wholly in JAX.

    Args:
        A: A concrete matrix.
        drop_tol: Entries of `L` below this are dropped, for `A` scaled to a unit diagonal. With 0 the
            factor is complete, if it fits.
        fill_factor: `L` holds at most this many times the entries of `A`; `M.nnz` tells how many. With 0, `L`
            has the pattern of `A`'s lower triangle, and `drop_tol` plays no part.
        order: `"minimum-degree"`, the default with fill, or `"natural"`, the default without.
        sweeps: On a GPU or TPU, the Jacobi sweeps that stand in for each triangular solve.

    Examples:
        >>> M = jaxcg.preconditioners.incomplete_cholesky(np.array([[2.0, 1.0], [1.0, 2.0]]))
        >>> print(M @ jnp.array([3.0, 3.0]))
        [1. 1.]

    Reference:
        Meijerink and van der Vorst (1977); Manteuffel (1980) for the shift.
    """
    import scipy.sparse

    drop_tol, fill_factor = nonnegative(drop_tol, "drop_tol"), nonnegative(fill_factor, "fill_factor")
    reorder = choose(order or ("minimum-degree" if fill_factor else "natural"), _ORDERS, "order")
    matrix = read(A, "incomplete_cholesky")
    if fill_factor:
        return threshold(matrix, reorder(matrix.csr), [drop_tol], fill_factor, sweeps)[0]
    rows = np.arange(matrix.size) if reorder is natural else reorder(matrix.csr).order
    lower = scipy.sparse.tril(matrix.numbered()[rows][:, rows], -1, "csr")
    return no_fill(matrix, lower, rows, sweeps, "incomplete_cholesky (no fill)")
