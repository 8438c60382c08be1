"""Linear least squares by CG on the normal equations (Hestenes and Stiefel, 1952, section 10)."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import nonnegative, public_solver
from jaxcg.core.controls import controls, launch
from jaxcg.core.custom_solve import undefined_unless
from jaxcg.core.derivatives import directional, implicit
from jaxcg.core.info import Status, select_status
from jaxcg.core.loop import Callback, HistoryOption
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree, Scalar, exportable, pytree
from jaxcg.core.transposition import refuse_transposition
from jaxcg.linear._solve.implicit import solution, solve
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.inverse import Inverse
from jaxcg.linear._solve.normal_equations import Dual, Normal, read, zero_unknowns
from jaxcg.linear._solve.problem import Problem
from jaxcg.linear._solve.system import System
from jaxcg.linear.cg import CG
from jaxcg.preconditioners import Preconditioner

_ADVICE = {
    Status.MAX_ITERATIONS: "Raise `maxiter`, scale the columns with `M='jacobi'`, or add `damp`.",
    Status.STAGNATED: "If `A` is linear, rounding is the limit. Add `damp` or loosen `rtol`{precision}.",
    Status.NON_FINITE: "Look for a NaN or an infinity in `A`, `b`, `x0`, `damp` and `M`.",
    Status.BAD_PRECONDITIONER: "`M` must be positive definite, and near the inverse of `Aᴴ A + damp²`.",
}


@exportable
@pytree
class CGLSInfo(LinearInfo):
    """How `cgls` ended. `residual_norm` is that of the normal equations, `‖Aᴴ (b - A x) - damp² x‖`."""

    _advice_by_status: ClassVar[dict[Status, str]] = _ADVICE


@public_solver
def cgls(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    damp: Scalar = 0.0,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    maxiter: int | jax.Array | None = None,
    M: Any = None,
    history: HistoryOption = False,
    progress: bool = False,
    callback: Callback | None = None,
    check: bool = False,
    axis_name: Hashable | None = None,
    derivative_rtol: Scalar | None = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, CGLSInfo]:
    """Minimise `‖A x - b‖² + damp² ‖x‖²` for a rectangular `A`, by products with `A` and `Aᴴ`.

    The solve converges when `‖Aᴴ (b - A x) - damp² x‖ <= max(rtol ‖Aᴴ b‖, atol)`. Of several solutions it
    finds the nearest to `x0`. Derivatives in `A`, `b` and `damp` need `damp > 0` or an `A` of full rank, tall
    or wide.

    Args:
        A: A dense or sparse matrix, an operator, or a linear function. JAX finds the adjoint.
        b: The data: an array, or any pytree if `A` is a function.
        x0: The start, zero by default. A function needs it, for the shape and type of the unknowns, unless
            they are those of `b`.
        damp: The weight of the penalty on `x` (not on `x - x0`).
        rtol: The relative tolerance, which is never loosened. The default is `cg`'s.
        atol: The absolute tolerance.
        maxiter: The cap on iterations. Ten times the number of unknowns by default.
        M: An approximate inverse of `Aᴴ A + damp²`. `"jacobi"` scales the columns. A wide, undamped
            solve ignores the preconditioners of jaxcg, which would change what is nearest.
        history: True to record residual norms in `info.history`; `"iterates"` to record `x` as well.
        progress: Whether to show a progress bar.
        callback: Called on the host as `callback(x, info)` after each iteration.
        check: Whether to raise if the solve, or that of a derivative, fails.
        axis_name: The `shard_map` axis or axes that `b` or `x` spans. `A` sees one shard.
        derivative_rtol: The tolerance of a derivative's solve. `rtol` by default.
        derivative_maxiter: Its cap. Ten times the size by default, whatever `maxiter` is.

    Returns:
        `x`, and a `CGLSInfo`.

    Examples:
        >>> x, info = jaxcg.cgls([[1, 0], [1, 1], [1, 2]], [1, 3, 5])
        >>> print(x.round(3), info.converged)
        [1. 2.] True

    Reference:
        Paige and Saunders, "LSQR: an algorithm for sparse linear equations and sparse least squares" (1982).
    """
    damp, space = nonnegative(0.0 if damp is None else damp, "damp"), Space(axis_name=axis_name)
    given = read(A, b, x0, M, damp)
    size = space.size(given.unknowns)
    options = controls(
        size, rtol, atol, maxiter, history, progress, callback, derivative_rtol, derivative_maxiter
    )
    problem = Problem(CG(), System(given.A, given.M, space), given.b, given.x0, **options)
    x, info = launch(_cgls, problem, given.adjoint, damp, check=check)
    scalar = given.A.shape == (1, 1) and not isinstance(b, list | tuple) and not jnp.ndim(b)
    return x.reshape(()) if scalar else x, info


@pytree
class _NormalCG(CG):
    """CG on the normal equations over `scale²`, reported in the caller's scale."""

    scale: Any = None

    def describe(self, info: LinearInfo, memory: Any) -> CGLSInfo:
        # The normal equations have no negative curvature, only curvature that is lost in rounding.
        status = select_status(
            (info.status == Status.NOT_POSITIVE_DEFINITE, Status.STAGNATED), otherwise=info.status
        )
        tolerance, norm = (a * self.scale * self.scale for a in (info.tolerance, info.residual_norm))
        return CGLSInfo._of(status, iterations=info.iterations, tolerance=tolerance, residual_norm=norm)


@pytree
class _Problem(Problem):
    """The normal equations, whose `b` is `Aᴴ data`."""

    data: PyTree = None

    self_adjoint = True

    def residual(self, x: PyTree, b_factor: Scalar = 1) -> PyTree:
        return self.system.A.residual(tree.scale(b_factor, self.data), x)  # type: ignore[attr-defined]


def _cgls(given: Problem, adjoint: Any, damp: Scalar) -> tuple[PyTree, Any]:
    A, space, budget = given.system.A, given.system.space, given.budget
    like = zero_unknowns(A, given.b, given.x0)  # type: ignore[arg-type]
    x = tree.widen(like)
    image = jax.eval_shape(lambda A, x: A(x), A, x)
    data = jax.tree.map(lambda a, t: a.astype(tree.promote(a.dtype, t.dtype)), tree.widen(given.b), image)
    data = control_flow.vary_like(data, image)
    normal = Normal.of(A, adjoint, damp, x, data, space)
    if budget.atol is not None:
        atol = jnp.asarray(budget.atol).astype(normal.scale.dtype)
        budget = dataclasses.replace(budget, atol=atol / normal.scale / normal.scale)
    changes: dict[str, Any] = {
        "recurrence": _NormalCG(scale=normal.scale),
        "system": normal.system(given.system.M, space),
        "b": normal.backward(tree.scale(1 / normal.scale, data)),
        "x0": None if given.x0 is None else tree.cast(given.x0, x),
        "budget": budget,
        "storage": tree.dtypes(like),
    }
    problem = _Problem(**vars(given) | changes, data=data)
    rows, columns = space.dimension(data), space.dimension(x)
    try:
        is_wide = rows < columns
    except jax.errors.InconclusiveDimensionOperation:
        # An exported solve is taken for a tall one, whose derivative would be wrong should it be wide.
        x, outcome = solution(problem)
        x, _ = _guarded((x, (jnp.asarray(rows) >= columns) | (normal.damp > 0)))
    else:
        x, outcome = _wide_solution(_as_wide(problem, given.system.M)) if is_wide else solution(problem)
    return refuse_transposition(tree.cast(x, like), "cgls"), outcome.info


def _as_wide(problem: Any, given_M: Any) -> _Problem:
    """Leave out any preconditioner of ours, since it would change which of the many solutions is found."""
    normal, system, budget, b = problem.system.A, problem.system, problem.budget.plain(), problem.b
    if isinstance(given_M, Preconditioner):
        # It has no derivative, though it may have been built from an `A` that has.
        system = dataclasses.replace(system, M=jax.tree_util.Partial(_if_damped, normal.damp, system.M))
    if problem.x0 is not None:
        # The solution lies as far out as the start, so `b` may be too small to measure the residual by.
        image = normal(problem.x0)
        size, other = system.space.norm(b), system.space.norm(image)
        small = (normal.damp == 0) & ((size == 0) | ((size < other) & (budget.rtol is None)))
        b = tree.where(small, tree.where(other > 0, image, problem.x0), b)
    return dataclasses.replace(problem, system=system, budget=budget, b=b)


def _if_damped(damp: jax.Array, M: Any, r: PyTree) -> PyTree:
    return tree.where(damp > 0, tree.cast(M(r), r), r)


def _from_dual(problem: Any) -> PyTree:
    """Solve by the dual equations, which for a wide `A` are the regular ones."""
    normal: Any = problem.system.A
    dual = Dual(normal, problem.system.M)
    start = normal.like if problem.x0 is None else tree.scale(normal.damp == 0, problem.x0)
    misfit = tree.axpy(-1.0, normal.forward(start), tree.scale(1 / normal.scale, problem.data))
    return tree.add(
        start, dual.unknowns(Inverse.of(problem)(System(dual, None, problem.system.space), misfit))
    )


_wide_solution = implicit(solve, lambda problem, change, x, _: directional(_from_dual, problem, change))
_guarded: Any = implicit(
    lambda pair: pair,
    lambda pair, change, x, defined: undefined_unless(
        defined, directional(lambda x: x, x, change[0]), Space()
    ),
)
