"""The inverse of a band of the matrix."""

from typing import Any

import numpy as np

from jaxcg.core.arguments import count
from jaxcg.preconditioners._shared.matrix import at_once, read
from jaxcg.preconditioners._triangular.factor import SWEEPS, Factorised
from jaxcg.preconditioners._triangular.ic0 import MOST_UPDATES, no_fill


@at_once
def banded(A: Any, bandwidth: int = 1, *, sweeps: int = SWEEPS) -> Factorised:
    """Return `M = B⁻¹`, where `B` keeps the entries of `A` with `|i - j| <= bandwidth`.

    A band of a positive definite matrix may be indefinite; its diagonal is then raised until it is not.

    Args:
        A: A concrete matrix.
        bandwidth: The diagonals kept on each side of the main one. Set-up and memory grow with its square.
        sweeps: On a GPU or TPU, the Jacobi sweeps that stand in for each triangular solve.

    Examples:
        >>> M = jaxcg.preconditioners.banded(np.array([[2.0, 1.0], [1.0, 2.0]]), bandwidth=1)
        >>> print(jnp.round(M @ jnp.array([3.0, 3.0]), 4))
        [1. 1.]

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, section 5.1.
    """
    bandwidth = count(bandwidth, "bandwidth")
    matrix = read(A, "banded")
    # Elimination fills each row from its first entry in the band onwards, and nowhere else.
    distances = matrix.rows - matrix.csr.indices
    lengths = np.zeros(matrix.size, int)
    np.maximum.at(lengths, matrix.rows, np.where(distances <= bandwidth, distances, 0))
    if lengths.sum() > MOST_UPDATES // 4:
        raise ValueError(
            f"A `bandwidth` of {bandwidth} is too wide for this size. Use `incomplete_cholesky`."
        )
    indptr = np.concatenate([[0], np.cumsum(lengths)])
    columns = np.arange(indptr[-1]) + np.repeat(np.arange(matrix.size) - indptr[1:], lengths)
    lower = type(matrix.csr)((np.ones(len(columns), bool), columns, indptr), matrix.csr.shape)
    return no_fill(matrix, lower, np.arange(matrix.size), sweeps, f"banded (bandwidth {bandwidth})")
