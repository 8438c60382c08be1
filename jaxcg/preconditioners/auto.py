"""The choice of a preconditioner, by the estimated time of a solve."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import takes_host_values
from jaxcg.core.devices import set_up_platform, setting_up
from jaxcg.core.struct import PyTree
from jaxcg.operators import Operator, as_operator
from jaxcg.operators.algebra import Gram
from jaxcg.operators.dense import Dense
from jaxcg.operators.distributed import Partitioned
from jaxcg.operators.probing.colouring import on_pattern
from jaxcg.operators.probing.detection import NotSparseError, Prober
from jaxcg.operators.probing.flat import Flat
from jaxcg.operators.probing.stored import read_pattern, without_tangents
from jaxcg.preconditioners import _sparse_function
from jaxcg.preconditioners._boxes import of_boxes
from jaxcg.preconditioners._choice import ROW_SUM, Wishes, best_for_a_step, is_smooth
from jaxcg.preconditioners._function import Builders, of_function
from jaxcg.preconditioners._general import for_general
from jaxcg.preconditioners._multigrid.cycle import Hierarchy
from jaxcg.preconditioners._multigrid.modes import modes
from jaxcg.preconditioners._of_derivative import Kind, of_derivative
from jaxcg.preconditioners._partitioned import mean_row_sum, of_partitioned
from jaxcg.preconditioners._shared.base import (
    Preconditioner,
    because,
    example_vector,
    is_function,
    require_square,
    stage_for,
)
from jaxcg.preconditioners._shared.matrix import (
    HostMatrix,
    UnsolvableError,
    at_once,
    definite_part,
    divisors,
    is_concrete_matrix,
    load,
    require_finite,
    require_positive_diagonal,
    unequal_pair,
)
from jaxcg.preconditioners._shared.trial import iterations
from jaxcg.preconditioners._stencil.probing import NoStencilError
from jaxcg.preconditioners._stencil.stencil import Stencil
from jaxcg.preconditioners._triangular.factor import SWEEPS
from jaxcg.preconditioners._triangular.ict import is_cheap, threshold
from jaxcg.preconditioners._triangular.ordering import is_tangled, minimum_degree
from jaxcg.preconditioners.block_jacobi import block_jacobi
from jaxcg.preconditioners.fsai import fsai
from jaxcg.preconditioners.jacobi import Jacobi, jacobi, of_operator
from jaxcg.preconditioners.multigrid import of_grid_matrix, of_matrix, on_grid
from jaxcg.preconditioners.nystrom import nystrom

# The default of `incomplete_cholesky`.
_FILL_FACTOR = 3.0
# The most entries to order, and the most unknowns to factorise densely.
_ORDERED, _DENSE = 5_000_000, 2048
# A matrix is large from so many unknowns or entries on; or from so many entries, if it is known to come from
# a mesh or to change. Below, a factor's sequential loops beat whatever takes seconds to compile.
_LARGE, _MANY_ENTRIES, _MANY_ENTRIES_OF_A_MESH = 20_000, 400_000, 50_000
# Up to this many unknowns, building and compiling multigrid takes as long as a thousand Jacobi solves.
_SMALL = 1000
# Up to this many unknowns, finding a function's pattern takes as many products as CG would.
_FEW = 200
# Beyond this many unknowns, multigrid on a grid is quicker than an incomplete factor.
_GRID = 5000
# A multigrid iteration costs about as much as this many with Jacobi, and diffusion takes about this many.
_CYCLE_COST, _CYCLES = 6, 11
# Costs are estimates, so Jacobi, which needs no set-up and no memory, wins a close race.
_MARGIN = 1.25
# A trial on the host should cost no more than the set-up that it judges.
_LONGEST_TRIAL = 200
# Absolute row sums over the diagonal are 2 inside a Laplacian. The boundary adds a little.
_ABSOLUTE_ROW_SUM = 2.3
# A matrix that is fuller than this is quicker to apply as a dense one.
_DENSITY = 0.25
# If no row's absolute sum exceeds this multiple of its diagonal, Jacobi leaves a condition number under 40.
_DOMINANT = 1.95

_LAPLACIAN = "`A` is like a Laplacian"


class _Candidate(NamedTuple):
    """A rival to Jacobi, and the cost of a solve with it in Jacobi iterations."""

    cost: float
    build: Callable[[], Preconditioner]
    reason: str


@takes_host_values
def auto(
    A: Any,
    *,
    like: PyTree | None = None,
    sparsity: Any = None,
    near_null: Any = None,
    changing: bool = False,
    backend: str | None = None,
) -> Preconditioner:
    """Return the preconditioner that should solve with `A` soonest. Print it to see what was chosen, and why.

    | `A` | Choice |
    |---|---|
    | traced, or a function that is not sparse | `jacobi` |
    | solved about as soon by Jacobi, as a trial on the host shows | `jacobi` |
    | large and sparse, or a stencil | `multigrid` or `cholesky`, by the time of a `refresh` and two solves |
    | small and sparse | `incomplete_cholesky` with `fill_factor=3` on the CPU, `fsai` elsewhere |
    | dense | `block_jacobi` with one block up to order 2048, then `nystrom` or `jacobi` |
    | not symmetric | multigrid, `jacobi` or a dense inverse, by trials of GMRES |

    A matrix that is symmetric but for rows or columns of the identity counts as symmetric. A negative
    definite one gets the preconditioner of `-A`.

    Args:
        A: A matrix, or a linear function of any pytree. A sparse function gets the choice for its matrix.
        like: An example vector, for a function.
        sparsity: The pattern of a function, as for `as_operator`. By default it is found from products.
        near_null: Columns that `A` nearly annihilates, as for `multigrid`: for elasticity, the rigid-body
            modes.
        changing: Whether the values will change beyond recognition, as in a topology optimisation. A complete
            factor, which no values can weaken, then wins even where multigrid is three times as quick now.
        backend: Where the solves will run: `"cpu"`, `"gpu"` or `"tpu"`. By default, on the device that holds
            `A` or `like`, or else on the default device.

    Examples:
        >>> print(jaxcg.preconditioners.auto(np.diag([1.0, 2.0, 3.0])))
        jacobi: it needs too few iterations for another to pay
    """
    with setting_up((A, like), backend):
        return _auto(
            A, like, Wishes(set_up_platform() == "cpu", near_null, bool(changing), sparsity=sparsity)
        )


def for_gmres(A: Any, like: PyTree) -> Preconditioner:
    """Like `auto`, for a solver that takes any matrix. A symmetric one need not have a definite diagonal."""
    with setting_up((A, like)):
        return _auto(A, like, Wishes(set_up_platform() == "cpu", None, changing=False, definite=False))


def _auto(A: Any, like: PyTree | None, wishes: Wishes) -> Preconditioner:
    import scipy.sparse

    if not scipy.sparse.issparse(A):
        A = as_operator(A) if tree.is_traced(A) else at_once(as_operator)(A)
        if isinstance(A, Partitioned):
            return _for_partitioned(A, like, wishes)
        if is_function(A):
            return _for_function(A, like, wishes)
        if not is_concrete_matrix(A) or not A.shape[0]:
            return because(of_operator(A, like), "`A` has no concrete entries to analyse")
    try:
        return at_once(_choose)(A, wishes)
    except UnsolvableError:
        return because(
            of_operator(as_operator(A), like, any_sign=True), "`A` is not finite, or not positive definite"
        )


def _for_partitioned(A: Partitioned, like: PyTree | None, wishes: Wishes) -> Preconditioner:
    if tree.is_traced(A):
        return because(of_operator(A, like), "`A` has no concrete entries to analyse")
    if A.shape[0] > _SMALL and (wishes.near_null is not None or mean_row_sum(A) < ROW_SUM):
        with contextlib.suppress(UnsolvableError):
            return because(of_partitioned(A, wishes.near_null), _LAPLACIAN)
    reason = "`A` is partitioned, and small or unlike a Laplacian; `fsai` and `chebyshev` may do better"
    return because(of_operator(A, like), reason)


def _for_function(A: Operator, like: PyTree | None, wishes: Wishes) -> Preconditioner:
    def structured(stencil: Stencil) -> Hierarchy | None:
        dominance = abs(stencil.coefficients).sum(axis=0) / np.maximum(
            stencil.coefficients[stencil.centre].real, np.finfo(stencil.coefficients.dtype).tiny
        )
        may_factorise = wishes.changing and wishes.on_cpu and len(stencil.grid) < 3
        plain = wishes.near_null is None and not may_factorise
        return on_grid(stencil) if plain and dominance.max() > _DOMINANT else None

    require_square(A)
    size, wishes = tree.size(example_vector(A, like)), wishes._replace(function=True)
    fall_back = lambda why: because(of_operator(A, like), why)
    if jax.export.is_symbolic_dim(size) or (size <= _FEW and wishes.sparsity is None):
        return fall_back("`A` is a function of too few unknowns to look for its pattern")
    A = without_tangents(stage_for(A, like)[0])
    builders = Builders(
        structured,
        lambda matrix: _for_sparse(matrix, wishes),
        functools.partial(of_boxes, near_null=wishes.near_null),
        _for_general,
    )
    try:
        if wishes.sparsity is None and size > _SMALL and _may_be_stencil(A, like):
            try:
                M = of_function(A, like, builders)
                return M if M.reason.text else because(M, _LAPLACIAN)
            except NoStencilError as error:
                if not _is_whole(A, like):
                    return fall_back(f"`A` is a function, and {error}")
        if not _is_whole(A, like):
            return fall_back(
                "`A` is a function, and it is traced or sharded: build `M` outside `jit`, and refresh it"
            )
        return at_once(_for_sparse_function)(A, stage_for(A, like)[1], wishes)
    except NotSparseError as error:
        return fall_back(f"`A` is a function, and {error}")
    except UnsolvableError:
        return fall_back("`A` is not finite, or not positive definite")


def _may_be_stencil(A: Operator, like: PyTree | None) -> bool:
    """Tell whether to look for a stencil, which is quicker to find than a pattern, and may be sharded.

    A stencil is read at one point only. So of derivatives, only a Hessian on a grid is tried.
    """
    if not _is_whole(A, like) or getattr(getattr(A, "factor", A), "derivative", None) is None:
        return True
    leaves = jax.tree.leaves(example_vector(A, like))
    is_grid = (
        len(leaves) == 1 and sum(length > _sparse_function.MOST_FIELDS for length in leaves[0].shape) > 1
    )
    return is_grid and getattr(A, "hermitian", False) and not isinstance(A, Gram)


def _is_whole(A: Operator, like: PyTree | None) -> bool:
    """Tell whether the function is concrete, and it and its vectors are on one device."""
    if tree.is_traced(A) or control_flow.inside_shard_map():
        return False
    is_whole = lambda a: (
        not any(jax.typeof(a).sharding.spec) if tree.is_traced(a) else getattr(a, "is_fully_replicated", True)
    )
    return all(map(is_whole, jax.tree.leaves((A, like))))


def _for_sparse_function(A: Operator, like: PyTree, wishes: Wishes) -> Preconditioner:
    J = A.factor if isinstance(A, Gram) else A
    if (derivative := getattr(J, "derivative", None)) is not None and wishes.sparsity is None:
        kind: Kind = "gram" if J is not A else "hessian" if getattr(J, "hermitian", False) else "jacobian"
        M = of_derivative(derivative, kind, near_null=wishes.near_null, shift=getattr(A, "shift", 0.0))
        return M.refresh(A)
    prober = Prober(flat := Flat.of(A, like))
    pattern = None if wishes.sparsity is None else read_pattern(wishes.sparsity, prober.shape)
    matrix = (
        prober.matrix() if pattern is None else on_pattern(prober.matrix_on(pattern, trusts=True), pattern)
    )
    if pattern is None and matrix.nnz > _DENSITY * matrix.shape[0] ** 2:
        raise NotSparseError("it is dense")
    hermitian = getattr(A, "hermitian", False)
    return _sparse_function.build(
        matrix, flat, hermitian, lambda host: _for_matrix(host, wishes._replace(function=False))
    )


def _choose(A: Any, wishes: Wishes) -> Preconditioner:
    is_dense = (
        isinstance(A, Dense) and np.count_nonzero(dense := jax.device_get(A.matrix)) > _DENSITY * dense.size
    )
    if is_dense:
        dense = dense.astype(tree.promote(dense.dtype, np.float32), copy=False)
        require_square(dense)
        require_finite(dense)
        if np.all(dense.diagonal().real > 0) and unequal_pair(dense) is None:
            return _for_dense(A, dense)
    return _for_matrix(load(A, "auto"), wishes, is_dense)


def _for_matrix(whole: HostMatrix, wishes: Wishes, is_dense: bool = False) -> Preconditioner:
    require_finite(whole.csr)
    matrix = definite_part(whole, may_negate=True)
    is_definite = np.all(matrix.csr.diagonal().real > 0)
    if unequal_pair(matrix.csr) is not None or not (is_definite or wishes.definite):
        return _for_general(whole, is_dense)
    require_positive_diagonal(matrix.csr)
    M = _for_sparse(matrix, wishes)
    is_negated = matrix.factors is not None and np.any(matrix.factors < 0)
    return dataclasses.replace(M, any_sign=True) if is_negated and isinstance(M, Jacobi) else M


def _for_general(matrix: HostMatrix, is_dense: bool = False) -> Preconditioner:
    return because(*for_general(matrix, is_dense))


def _for_sparse(matrix: HostMatrix, wishes: Wishes) -> Preconditioner:
    csr, size = matrix.csr, matrix.size
    near_null, block_size = (
        modes(matrix, wishes.near_null, None) if wishes.near_null is not None else (None, None)
    )
    if csr.nnz == size:
        return _jacobi(csr, matrix.dtype)
    diagonal = divisors(csr)
    # Unlike elasticity, diffusion is also nearly dominant.
    smooth = is_smooth(csr)
    diffusion = smooth and np.mean(abs(csr).sum(axis=1) / diagonal) < _ABSOLUTE_ROW_SUM
    known = near_null is not None or wishes.changing or wishes.function
    large = size > _LARGE or csr.nnz > (_MANY_ENTRIES_OF_A_MESH if known else _MANY_ENTRIES)
    # A chain or a tree has few entries in a row, and a cheap factor at any size.
    large &= csr.nnz > 4 * size or not wishes.on_cpu
    # An accelerator has no quick factor for the sizes in between.
    large |= (smooth or near_null is not None) and size > _SMALL and not wishes.on_cpu
    if large:
        # The Rayleigh quotient of a constant bounds Jacobi's pace well enough to spare its trial.
        hopeless = (
            diffusion and csr.sum().real < (10 / (_MARGIN * _CYCLE_COST * _CYCLES)) ** 2 * csr.trace().real
        )
        if (
            not (hopeless or wishes.changing)
            and _iterations(csr, matrix.dtype, _MARGIN * _CYCLE_COST * _CYCLES) is not None
        ):
            return _jacobi(csr, matrix.dtype)
        if (
            found := best_for_a_step(matrix, near_null, block_size, smooth or near_null is not None, wishes)
        ) is not None:
            return because(*found)
    if wishes.on_cpu:
        rival = _for_cpu(matrix, smooth, diffusion, near_null)
    else:
        rival = _Candidate(10, lambda: fsai(matrix), "an accelerator does best with products only")
    if rival is None or (
        not wishes.changing and _iterations(csr, matrix.dtype, _MARGIN * rival.cost) is not None
    ):
        return _jacobi(csr, matrix.dtype)
    return because(rival.build(), rival.reason)


def _for_cpu(matrix: HostMatrix, smooth: bool, diffusion: bool, near_null: Any) -> _Candidate | None:
    csr, size = matrix.csr, matrix.size
    # In nanoseconds on one core. Only their ratios matter. A stencil's product needs no indices.
    stencil = np.count_nonzero(np.bincount(csr.indices - matrix.rows + size)) <= 32
    iteration = 2000 + 3 * size + (0.35 if stencil else 0.7) * csr.nnz
    cycle = _CYCLE_COST + 30_000 / iteration
    cycles = _Candidate(_CYCLES * cycle, lambda: of_matrix(matrix, near_null), _LAPLACIAN)
    ordering = minimum_degree(csr) if csr.nnz <= _ORDERED and not is_tangled(csr) else None
    if diffusion and (ordering is None or ordering.fill > 7 * csr.nnz):
        return cycles
    must_be_cut = ordering is None or ordering.fill > _FILL_FACTOR * csr.nnz
    if (
        diffusion
        and must_be_cut
        and near_null is None
        and size > _GRID
        and (on_a_grid := of_grid_matrix(matrix)) is not None
    ):
        return cycles._replace(build=lambda: on_a_grid)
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
        trial, each = cycles.build(), _MARGIN * cycle
    else:
        trial = M = threshold(matrix, ordering, [1e-3], _FILL_FACTOR, SWEEPS)[0]
        each = 1 + M.factor.cost() / iteration
    needed = _iterations(csr, matrix.dtype, _LONGEST_TRIAL, trial) or _LONGEST_TRIAL
    return _Candidate(needed * each, lambda: trial, "a complete factor is too large, and it beat Jacobi")


def _for_dense(A: Dense, dense: np.ndarray) -> Preconditioner:
    size, diagonal = len(dense), divisors(dense)
    if _iterations(dense, dense.dtype, 3 if size <= _DENSE else 20) is not None:
        return _jacobi(dense, dense.dtype)
    if size <= _DENSE:
        return because(block_jacobi(A, size), "`A` is dense and small enough to factorise")
    if diagonal.max() > 100 * diagonal.min():
        return because(jacobi(diagonal=diagonal), "`A` is dense, large and badly scaled")
    # At this rank an iteration costs a quarter more, if that.
    return because(nystrom(A, min(size // 16, 500)), "`A` is dense and large")


def _iterations(A: Any, dtype: np.dtype, most: float, M: Preconditioner | None = None) -> int | None:
    """Count the iterations for a random solution, with `M` or else Jacobi; None if they exceed `most`."""
    inverse = 1 / divisors(A)
    apply = (lambda r: inverse * r) if M is None else lambda r: np.asarray(M(r.astype(dtype)))
    return iterations(
        A.__matmul__, apply, A.shape[0], dtype, most, patience=20 if M is None else _LONGEST_TRIAL + 2
    )


def _jacobi(A: Any, dtype: np.dtype) -> Preconditioner:
    return because(
        jacobi(diagonal=A.diagonal().astype(dtype)), "it needs too few iterations for another to pay"
    )
