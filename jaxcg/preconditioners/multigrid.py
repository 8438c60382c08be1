"""Multigrid: structured on a grid where that converges well, and by smoothed aggregation everywhere else."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.arguments import takes_host_values
from jaxcg.core.struct import PyTree, pytree
from jaxcg.operators import as_operator
from jaxcg.operators.distributed import Partitioned
from jaxcg.operators.function import Traced
from jaxcg.operators.sparse.layouts import take
from jaxcg.preconditioners._boxes import of_boxes
from jaxcg.preconditioners._function import Builders, of_function
from jaxcg.preconditioners._multigrid import algebraic, structured
from jaxcg.preconditioners._multigrid.cycle import Hierarchy, cycle_dtype, lower_precision
from jaxcg.preconditioners._multigrid.modes import modes
from jaxcg.preconditioners._partitioned import of_partitioned
from jaxcg.preconditioners._shared.base import Preconditioner, is_function
from jaxcg.preconditioners._shared.matrix import HostMatrix, MatrixPreconditioner, at_once, read, to_device
from jaxcg.preconditioners._shared.pattern import Source
from jaxcg.preconditioners._shared.trial import forecasts
from jaxcg.preconditioners._stencil import stencil
from jaxcg.preconditioners._stencil.probing import NoStencilError
from jaxcg.preconditioners._stencil.stencil import Stencil


@pytree
class Multigrid(MatrixPreconditioner):
    """A V-cycle for a matrix. `plan` is a stencil of the numbers of its entries, or a plan of products."""

    source: Source
    hierarchy: Hierarchy
    plan: Stencil | algebraic.Plan

    @property
    def description(self) -> str:
        return (structured if isinstance(self.plan, Stencil) else algebraic).describe(self.hierarchy)

    def refresh(self, A: Any) -> "Multigrid":
        """Keep the grids or aggregates, and compute the smoothers, prolongations and coarse matrices anew."""
        return dataclasses.replace(self, hierarchy=_refresh(self.hierarchy, self.plan, self._values(A)))

    def _apply(self, v: jax.Array) -> jax.Array:
        if v.ndim > 1:
            return jax.vmap(self._apply, 1, 1)(v)
        return self.hierarchy(v.reshape(self.plan.grid) if isinstance(self.plan, Stencil) else v).ravel()


@jax.jit
def _refresh(old: Hierarchy, plan: Stencil | algebraic.Plan, values: jax.Array) -> Hierarchy:
    if isinstance(plan, Stencil):
        return structured.refreshed(old, plan.having(take(values, plan.coefficients)))
    return plan.refresh(old, values)


@takes_host_values
def multigrid(
    A: Any,
    *,
    like: PyTree | None = None,
    near_null: Any = None,
    block_size: int | None = None,
    working_dtype: Any = None,
) -> Preconditioner:
    """Return one V-cycle, with two Chebyshev steps before and after each coarse solve.

    It is the choice for large diffusion and elasticity problems: the iterations hardly grow with the size. A
    stencil on a grid is coarsened by halving its axes, unless a trial on the host shows that this converges
    slowly. Anything else is coarsened by PyAMG's aggregates. The cycle and `refresh` run wholly in JAX.

    Args:
        A: A concrete matrix, which may be partitioned; or a function of one array that applies a local
            stencil, which is recovered from a few products and checked on random vectors.
        like: An example vector, for a function. If it is sharded, so are the fine levels.
        near_null: Vectors that `A` nearly annihilates away from the boundary: for elasticity, the rigid-body
            modes. Pass a list of vectors, as for `null_space`, or the columns of an array of shape `(n, k)`.
            The default is a constant for each unknown of a node.
        block_size: The consecutive unknowns at each node. By default it is read from the pattern.
        working_dtype: The precision of the cycle. By default it is float32 if `A` is on one device and has
            200,000 entries or more, also in a float64 solve, whose accuracy this does not limit.

    Examples:
        >>> laplacian = lambda u: 4.01 * u - sum(jnp.roll(u, k, axis) for k in (-1, 1) for axis in (0, 1))
        >>> print(jaxcg.preconditioners.multigrid(laplacian, like=jnp.zeros((41, 37))))
        multigrid (41 × 37 > 21 × 19 > 110 unknowns) for a stencil of 5 points

    Reference:
        Vaněk, Mandel and Brezina (1996) for smoothed aggregation; Ashby and Falgout (1996) for grids.
    """
    import scipy.sparse

    if working_dtype is not None and not (
        jnp.issubdtype(working_dtype, np.inexact) and jnp.finfo(working_dtype).bits >= 32
    ):
        raise TypeError(f"`working_dtype` must be float32 or float64, but is {working_dtype}.")
    options = dict(near_null=near_null, block_size=block_size, working_dtype=working_dtype)
    if isinstance(A, Partitioned):
        return of_partitioned(A, **options)
    if scipy.sparse.issparse(A) or not is_function(op := at_once(as_operator)(A)):
        return at_once(lambda A: of_matrix(read(A, "multigrid"), **options))(A)
    if like is None and op.shape is None and not isinstance(op, Traced):
        raise TypeError(
            "`multigrid` needs the shape of the vectors of a function `A`. Pass an example as `like=b`."
        )
    plain = near_null is None and block_size in (None, 1)
    builders = Builders(
        lambda A: on_grid(A, working_dtype) if plain else None,
        functools.partial(of_matrix, may_be_grid=False, **options),
        functools.partial(of_boxes, **options),
    )
    try:
        return of_function(op, like, builders)
    except NoStencilError as error:
        raise NoStencilError(
            f"`multigrid` needs the stencil of the function `A`, but {error}. `auto`, `jacobi`, `chebyshev` "
            "and `nystrom` take any function."
        ) from None


def of_matrix(
    matrix: HostMatrix,
    near_null: Any = None,
    block_size: int | None = None,
    working_dtype: Any = None,
    may_be_grid: bool = True,
) -> Multigrid:
    near_null, block_size = modes(matrix, near_null, block_size)
    M = of_grid_matrix(matrix, working_dtype) if may_be_grid and is_constant(near_null, block_size) else None
    return M or of_set_up(matrix, algebraic.set_up(matrix, near_null, block_size), working_dtype)


def is_constant(near_null: np.ndarray, block_size: int) -> bool:
    """Tell whether these are the modes of a scalar diffusion."""
    return block_size == near_null.shape[1] == 1 and bool(np.all(near_null == near_null[0]))


def of_set_up(matrix: HostMatrix, found: algebraic.SetUp, working_dtype: Any = None) -> Multigrid:
    hierarchy, plan = algebraic.lay_out(matrix, found)
    hierarchy = _placed(hierarchy, matrix.csr.diagonal(), matrix.csr.nnz, matrix.dtype, working_dtype)
    return to_device(Multigrid(matrix.source(), hierarchy, plan), matrix.dtype)


def of_grid_matrix(matrix: HostMatrix, working_dtype: Any = None) -> Multigrid | None:
    """Return structured multigrid, if the matrix is a stencil that it suits."""
    if (numbers := stencil.of_matrix(matrix.csr, matrix.rows)) is None:
        return None
    values = np.pad(matrix.csr.data.astype(matrix.dtype, copy=False), (1, 0))
    hierarchy = on_grid(numbers.having(values[numbers.coefficients]), working_dtype)
    if hierarchy is None:
        return None
    return to_device(Multigrid(matrix.source(), hierarchy, numbers), matrix.dtype)


def on_grid(A: Stencil, working_dtype: Any = None) -> Hierarchy | None:
    """Return the structured hierarchy of a stencil on the host, if it converges well."""
    dtype = A.coefficients.dtype
    if not (structured.suits(A) and np.isfinite(A.coefficients).all()):
        return None
    hierarchy = structured.hierarchy(A)
    if not structured.is_plain(A):
        flat = lambda f: lambda v: f(v.reshape(A.grid)).ravel()
        size, A = A.coefficients[0].size, A.having(A.coefficients / hierarchy.scale)
        trial = forecasts(flat(A.__matmul__), flat(hierarchy.cycle), size, dtype, patience=6, smooth=True)
        if any(forecast.needed > structured.MOST_ITERATIONS for forecast in trial):
            return None
    return _placed(hierarchy, A.coefficients[A.centre], A.coefficients.size, dtype, working_dtype)


def _placed(
    hierarchy: Hierarchy, diagonal: np.ndarray, entries: int, dtype: np.dtype, working_dtype: Any
) -> Hierarchy:
    if working_dtype is None:
        sizes = diagonal.real[diagonal.real > 0]
        working_dtype = cycle_dtype(dtype, entries, sizes.min(initial=np.inf), sizes.max(initial=0))
    working_dtype = lower_precision(dtype, working_dtype)
    return to_device(dataclasses.replace(hierarchy, scale=to_device(hierarchy.scale, dtype)), working_dtype)
