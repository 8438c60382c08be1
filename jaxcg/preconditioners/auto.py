"""The choice of a preconditioner, by the estimated time of a solve."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import choose, takes_host_values
from jaxcg.core.struct import PyTree
from jaxcg.operators import as_operator
from jaxcg.operators.dense import Dense
from jaxcg.operators.distributed import Partitioned
from jaxcg.preconditioners._shared.base import Preconditioner, Remark
from jaxcg.preconditioners._shared.matrix import (
    HostMatrix,
    UnsolvableError,
    at_once,
    check,
    divisors,
    is_concrete_matrix,
    read,
)
from jaxcg.preconditioners._triangular.factor import SWEEPS
from jaxcg.preconditioners._triangular.ict import is_cheap, threshold
from jaxcg.preconditioners._triangular.ordering import is_tangled, minimum_degree
from jaxcg.preconditioners.block_jacobi import block_jacobi
from jaxcg.preconditioners.fsai import fsai
from jaxcg.preconditioners.jacobi import jacobi, of_operator
from jaxcg.preconditioners.multigrid import multigrid
from jaxcg.preconditioners.nystrom import nystrom

# The default of `incomplete_cholesky`.
_FILL_FACTOR = 3.0
# The most entries to order, the most unknowns to order where multigrid would do, and to factorise densely.
_ORDERED, _ORDERED_DIFFUSION, _DENSE = 5_000_000, 40_000, 2048
# A multigrid iteration costs about as much as this many with Jacobi, and diffusion takes about this many.
_CYCLE_COST, _CYCLES = 6, 11
# Costs are estimates, so Jacobi, which needs no set-up and no memory, wins a close race.
_MARGIN = 1.25
# A trial on the host should cost no more than the set-up that it judges.
_LONGEST_TRIAL = 200
# Row sums over the diagonal: 0 inside a Laplacian, and 2 in absolute value. The boundary adds a little to
# each.
_ROW_SUM, _ABSOLUTE_ROW_SUM = 0.15, 2.3
# A matrix that is fuller than this is quicker to apply as a dense one.
_DENSITY = 0.25


class _Candidate(NamedTuple):
    """A rival to Jacobi, and the cost of a solve with it in Jacobi iterations."""

    cost: float
    build: Callable[[], Preconditioner]
    reason: str


@takes_host_values
def auto(A: Any, *, like: PyTree | None = None, backend: str | None = None) -> Preconditioner:
    """Return the preconditioner that should solve with `A` soonest. Print it to see what was chosen, and why.

    | `A` | Choice |
    |---|---|
    | traced, partitioned, or a function | `jacobi` |
    | solved about as soon by Jacobi, as a trial on the host shows | `jacobi` |
    | sparse, with a cheap Cholesky factor, on the CPU | `incomplete_cholesky` with `fill_factor=3` |
    | sparse and large, nearly annihilating a constant | `multigrid` |
    | sparse otherwise | `incomplete_cholesky` on the CPU, `fsai` elsewhere |
    | dense | `block_jacobi` with one block up to order 2048, then `nystrom` or `jacobi` |

    Args:
        A: A matrix or a function.
        like: An example vector, for a function.
        backend: Where the solves will run: `"cpu"`, `"gpu"` or `"tpu"`. By default, JAX's default backend.

    Examples:
        >>> print(jaxcg.preconditioners.auto(np.diag([1.0, 2.0, 3.0])))
        jacobi: it needs too few iterations for another to pay
    """
    import scipy.sparse

    default = jax.default_backend()
    platforms = {name: name == "cpu" for name in ("cpu", "gpu", "cuda", "rocm", "tpu", default)}
    on_cpu = choose(backend or default, platforms, "backend")
    if not scipy.sparse.issparse(A):
        A = as_operator(A) if tree.is_traced(A) else at_once(as_operator)(A)
        if isinstance(A, Partitioned):
            return _because(of_operator(A, like), "`A` is partitioned; `fsai` and `chebyshev` may do better")
        if not is_concrete_matrix(A) or not A.shape[0]:
            return _because(of_operator(A, like), "`A` has no concrete entries to analyse")
    try:
        return at_once(_choose)(A, on_cpu)
    except UnsolvableError:
        return _because(of_operator(as_operator(A), like), "`A` is not finite, or not positive definite")


def _choose(A: Any, on_cpu: bool) -> Preconditioner:
    if isinstance(A, Dense) and np.count_nonzero(dense := jax.device_get(A.matrix)) > _DENSITY * dense.size:
        return _for_dense(A, dense.astype(tree.promote(dense.dtype, np.float32), copy=False))
    matrix = read(A, "auto")
    csr = matrix.csr
    if csr.nnz == matrix.size:
        return _jacobi(csr, matrix.dtype)
    diagonal = divisors(csr)
    # A constant is nearly a null vector of diffusion and elasticity, and diffusion is also nearly dominant.
    smooth = np.mean(np.abs(csr.sum(axis=1)) / diagonal) < _ROW_SUM
    diffusion = smooth and np.mean(abs(csr).sum(axis=1) / diagonal) < _ABSOLUTE_ROW_SUM
    if on_cpu:
        rival = _for_cpu(matrix, smooth, diffusion)
    elif smooth and matrix.size > _ORDERED_DIFFUSION:
        rival = _Candidate(_CYCLE_COST * _CYCLES, lambda: multigrid(matrix), "`A` is like a Laplacian")
    else:
        rival = _Candidate(10, lambda: fsai(matrix), "an accelerator does best with products only")
    if rival is None or _iterations(csr, matrix.dtype, _MARGIN * rival.cost) is not None:
        return _jacobi(csr, matrix.dtype)
    return _because(rival.build(), rival.reason)


def _for_cpu(matrix: HostMatrix, smooth: bool, diffusion: bool) -> _Candidate | None:
    csr, size = matrix.csr, matrix.size
    # In nanoseconds on one core. Only their ratios matter. A stencil's product needs no indices.
    stencil = np.count_nonzero(np.bincount(csr.indices - matrix.rows + size)) <= 32
    iteration = 2000 + 3 * size + (0.35 if stencil else 0.7) * csr.nnz
    cycle = _CYCLE_COST + 30_000 / iteration
    cycles = _Candidate(_CYCLES * cycle, lambda: multigrid(matrix), "`A` is like a Laplacian")
    # A chain or a tree has few entries in a row, and a cheap factor at any size.
    if diffusion and size > _ORDERED_DIFFUSION and csr.nnz > 4 * size:
        # On a grid, the Rayleigh quotient of a constant bounds Jacobi's pace well enough to spare its trial.
        hopeless = stencil and csr.sum().real < (10 / (_MARGIN * cycles.cost)) ** 2 * csr.trace().real
        return cycles._replace(cost=0) if hopeless else cycles

    ordering = minimum_degree(csr) if csr.nnz <= _ORDERED and not is_tangled(csr) else None
    if diffusion and (ordering is None or ordering.fill > 7 * csr.nnz):
        return cycles
    if ordering is not None and is_cheap(ordering, csr):
        # If the factor must be cut, the first tolerance still allows one iteration, and the second two.
        tolerances = [0.0] if ordering.fill <= _FILL_FACTOR * csr.nnz else [1e-10, 1e-5]
        M, cut = threshold(matrix, ordering, tolerances, _FILL_FACTOR, SWEEPS)
        cost = (1 if cut < 1e-9 else 2 + 150 * cut**0.5) * (1 + M.factor.cost() / iteration)
        factor = _Candidate(cost, lambda: M, "its Cholesky factor is cheap")
        return cycles if diffusion and cycles.cost < cost else factor

    # Nothing foretells how the other two fare, so they are tried, unless Jacobi leaves them no chance.
    if _iterations(csr, matrix.dtype, cycles.cost) is not None:
        return None
    trial: Preconditioner
    if smooth or ordering is None:
        trial, each = multigrid(matrix), _MARGIN * cycle
    else:
        trial = M = threshold(matrix, ordering, [1e-3], _FILL_FACTOR, SWEEPS)[0]
        each = 1 + M.factor.cost() / iteration
    needed = _iterations(csr, matrix.dtype, _LONGEST_TRIAL, trial) or _LONGEST_TRIAL
    return _Candidate(needed * each, lambda: trial, "a complete factor is too large, and it beat Jacobi")


def _for_dense(A: Dense, dense: np.ndarray) -> Preconditioner:
    check(dense)
    size, diagonal = len(dense), divisors(dense)
    if _iterations(dense, dense.dtype, 3 if size <= _DENSE else 20) is not None:
        return _jacobi(dense, dense.dtype)
    if size <= _DENSE:
        return _because(block_jacobi(A, size), "`A` is dense and small enough to factorise")
    if diagonal.max() > 100 * diagonal.min():
        return _because(jacobi(diagonal=diagonal), "`A` is dense, large and badly scaled")
    # At this rank an iteration costs a quarter more, if that.
    return _because(nystrom(A, min(size // 16, 500)), "`A` is dense and large")


def _iterations(A: Any, dtype: np.dtype, most: float, M: Preconditioner | None = None) -> int | None:
    """Count the iterations for a random solution, with `M` or else Jacobi; None if they exceed `most`."""
    from scipy.sparse.linalg import LinearOperator, cg

    inverse, digits_left = 1 / divisors(A), []

    def apply(r: np.ndarray) -> np.ndarray:
        digits_left.append(np.log10(np.linalg.norm(r) / (rtol * norm)))
        if M is not None:
            return np.asarray(M(r.astype(dtype)))
        # A long trial would delay the set-up, so it ends once even a much quicker pace would not do.
        if len(digits_left) >= 20:
            best = min(digits_left)
            if best > 1.5 * (min(digits_left[:-10]) - best) / 10 * (most - len(digits_left)):
                raise StopIteration
        return inverse * r

    b = A @ np.random.default_rng(0).standard_normal(A.shape[0]).astype(A.dtype)
    rtol, norm = max(1e-8, 100 * float(np.finfo(dtype).eps)), np.linalg.norm(b)
    try:
        with np.errstate(all="ignore"):
            failed = cg(
                A, b, rtol=rtol, maxiter=int(most) + 1, M=LinearOperator(A.shape, apply, dtype=A.dtype)
            )[1]
    except StopIteration:
        return None
    return None if failed else len(digits_left)


def _jacobi(A: Any, dtype: np.dtype) -> Preconditioner:
    return _because(
        jacobi(diagonal=A.diagonal().astype(dtype)), "it needs too few iterations for another to pay"
    )


def _because(M: Any, reason: str) -> Preconditioner:
    return dataclasses.replace(M, reason=Remark(reason))
