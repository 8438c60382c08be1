"""`auto`: find out what kind of operator `A` is, and hand it to the choice for that kind."""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import positive_count, takes_host_values
from jaxcg.core.devices import setting_up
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
from jaxcg.preconditioners._auto.candidates import LAPLACIAN, for_dense, for_sparse
from jaxcg.preconditioners._auto.task import ROW_SUM, Wishes
from jaxcg.preconditioners._boxes import of_boxes
from jaxcg.preconditioners._function import Builders, of_function, stage_exactly
from jaxcg.preconditioners._general import for_general
from jaxcg.preconditioners._multigrid.cycle import Hierarchy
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
    is_concrete_matrix,
    load,
    require_finite,
    require_positive_diagonal,
    unequal_pair,
)
from jaxcg.preconditioners._stencil.probing import NoStencilError
from jaxcg.preconditioners._stencil.stencil import Stencil
from jaxcg.preconditioners.jacobi import Jacobi, of_operator
from jaxcg.preconditioners.multigrid import on_grid

# Up to this many unknowns, building and compiling multigrid takes as long as a thousand Jacobi solves.
_SMALL = 1000
# Up to this many unknowns, finding a function's pattern takes as many products as CG would.
_FEW = 200
# A matrix that is fuller than this is quicker to apply as a dense one.
_DENSITY = 0.25
# If no row's absolute sum exceeds this multiple of its diagonal, Jacobi leaves a condition number under 40.
_DOMINANT = 1.95


@takes_host_values
def auto(
    A: Any,
    *,
    like: PyTree | None = None,
    sparsity: Any = None,
    near_null: Any = None,
    changing: bool = False,
    solves: int | None = None,
    backend: str | None = None,
) -> Preconditioner:
    """Return the preconditioner that is expected to be quickest for `A`. Print it to see what was chosen, and
    why.

    For each candidate it estimates the time of the set-up, the compilation, a `refresh` and a solve, and it
    takes the one with the least in all. Short trials on the host tell how many iterations each would need.

    | `A` | Candidates |
    |---|---|
    | a sparse matrix or function | `jacobi`, `multigrid`, `cholesky`; `incomplete_cholesky` or `fsai` |
    | dense | `jacobi`; and a complete factor up to order 2048, or else `nystrom` |
    | not symmetric | multigrid, `jacobi` or a dense inverse, by trials of GMRES |
    | traced, or a function that is not sparse | `jacobi` |

    A matrix that is symmetric but for rows or columns of the identity counts as symmetric. A negative
    definite one gets the preconditioner of `-A`.

    Args:
        A: A matrix, or a linear function of any pytree. A sparse function gets the choice for its matrix.
        like: An example vector, for a function.
        sparsity: The pattern of a function, as for `as_operator`. By default it is found from products.
        near_null: Vectors that `A` nearly annihilates, as for `multigrid`: for elasticity, the rigid-body
            modes.
        changing: Whether the values will change by orders of magnitude, as in a topology optimisation. Then
            neither `M` nor its `refresh` calls the host, and a complete factor is preferred, since no values
            can weaken it.
        solves: How many solves `M` will serve; a value and its gradient are two. Set-up and compilation then
            count in the choice, so that a few solves may get `jacobi`. By default there are very many. It
            has no effect on an `A` that is sharded or not symmetric.
        backend: Where the solves will run: `"cpu"`, `"gpu"` or `"tpu"`. By default, on the device that holds
            `A` or `like`, or else on the default device.

    Examples:
        >>> print(jaxcg.preconditioners.auto(np.diag([1.0, 2.0, 3.0])))
        jacobi: no other preconditioner would repay its cost
    """
    if tree.is_traced(solves):
        raise TypeError("`solves` must be a Python number, since it decides what is built. It is traced.")
    solves = None if solves is None else positive_count(solves, "solves")
    with setting_up((A, like), backend):
        return _auto(A, like, Wishes(near_null, bool(changing), solves, sparsity))


def for_gmres(A: Any, like: PyTree) -> Preconditioner:
    """Like `auto`, for a solver that takes any matrix. A symmetric one need not have a definite diagonal."""
    with setting_up((A, like)):
        return _auto(A, like, Wishes(definite=False))


def _auto(A: Any, like: PyTree | None, wishes: Wishes) -> Preconditioner:
    import scipy.sparse

    if not scipy.sparse.issparse(A):
        A = as_operator(A) if tree.is_traced(A) else at_once(as_operator)(A)
        if isinstance(A, Partitioned):
            return _for_partitioned(A, like, wishes)
        if is_function(A):
            return _for_function(A, like, wishes)
        if not is_concrete_matrix(A) or not A.shape[0]:
            M = of_operator(A, like, any_sign=not wishes.definite)
            return because(M, "`A` has no concrete entries to analyse")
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
            return because(of_partitioned(A, wishes.near_null), LAPLACIAN)
    reason = "`A` is partitioned, and small or unlike a Laplacian; `fsai` and `chebyshev` may do better"
    return because(of_operator(A, like, any_sign=not wishes.definite), reason)


def _for_function(A: Operator, like: PyTree | None, wishes: Wishes) -> Preconditioner:
    def structured(stencil: Stencil) -> Hierarchy | None:
        """For a plain Laplacian and many solves, halving the grid needs no comparison with others."""
        nonlocal wishes
        diagonal = stencil.coefficients[stencil.centre].real
        dominance = abs(stencil.coefficients).sum(axis=0) / np.maximum(
            diagonal, np.finfo(diagonal.dtype).tiny
        )
        may_factorise = wishes.changing and len(stencil.grid) < 3
        if wishes.near_null is not None or wishes.solves or may_factorise:
            return None
        wishes = wishes._replace(may_be_grid=False)
        return on_grid(stencil) if dominance.max() > _DOMINANT else None

    require_square(A)
    size = tree.size(example_vector(A, like))
    fall_back = lambda why: because(of_operator(A, like), why)
    if jax.export.is_symbolic_dim(size) or (size <= _FEW and wishes.sparsity is None):
        return fall_back("`A` is a function of too few unknowns to look for its pattern")
    A = without_tangents(stage_exactly(A, like)[0])
    is_derivative = getattr(A, "derivative", None) is not None
    builders = Builders(
        structured,
        lambda matrix: for_sparse(matrix, wishes._replace(is_stencil=True, is_newton_matrix=is_derivative)),
        functools.partial(of_boxes, near_null=wishes.near_null),
        _for_general,
    )
    try:
        if wishes.sparsity is None and size > _SMALL and _may_be_stencil(A, like):
            try:
                M = of_function(A, like, builders)
                return M if M.reason.text else because(M, LAPLACIAN)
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
        M = of_derivative(derivative, kind, wishes=wishes, shift=getattr(A, "shift", 0.0))
        return M.refresh(A)
    prober = Prober(flat := Flat.of(A, like))
    pattern = None if wishes.sparsity is None else read_pattern(wishes.sparsity, prober.shape)
    matrix = (
        prober.matrix() if pattern is None else on_pattern(prober.matrix_on(pattern, trusts=True), pattern)
    )
    if pattern is None and matrix.nnz > _DENSITY * matrix.shape[0] ** 2:
        raise NotSparseError("it is dense")
    hermitian = getattr(A, "hermitian", False)
    choose = lambda host, near_null: _for_matrix(host, wishes._replace(near_null=near_null))
    return _sparse_function.build(matrix, flat, hermitian, choose, wishes.near_null)


def _choose(A: Any, wishes: Wishes) -> Preconditioner:
    is_dense = (
        isinstance(A, Dense) and np.count_nonzero(dense := jax.device_get(A.matrix)) > _DENSITY * dense.size
    )
    if is_dense:
        dense = dense.astype(tree.promote(dense.dtype, np.float32), copy=False)
        require_square(dense)
        require_finite(dense)
        if np.all(dense.diagonal().real > 0) and unequal_pair(dense) is None:
            return for_dense(A, dense, wishes)
    return _for_matrix(load(A, "auto"), wishes, is_dense)


def _for_matrix(whole: HostMatrix, wishes: Wishes, is_dense: bool = False) -> Preconditioner:
    require_finite(whole.csr)
    matrix = definite_part(whole, may_negate=True)
    is_definite = np.all(matrix.csr.diagonal().real > 0)
    if unequal_pair(matrix.csr) is not None or not (is_definite or wishes.definite):
        return _for_general(whole, is_dense)
    require_positive_diagonal(matrix.csr)
    M = for_sparse(matrix, wishes)
    is_negated = matrix.factors is not None and np.any(matrix.factors < 0)
    return dataclasses.replace(M, any_sign=True) if is_negated and isinstance(M, Jacobi) else M


def _for_general(matrix: HostMatrix, is_dense: bool = False) -> Preconditioner:
    return because(*for_general(matrix, is_dense))
