"""Linear least squares by CG on the normal equations (Hestenes and Stiefel, 1952, section 10)."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import nonnegative, public_solver
from jaxcg.core.check import enforce, launch
from jaxcg.core.compilation import compiled
from jaxcg.core.derivatives import directional, implicit, perturbed
from jaxcg.core.loop import Callback, HistoryOption
from jaxcg.core.space import Space
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, Scalar, pytree
from jaxcg.linear._solve import refinement
from jaxcg.linear._solve.implicit import inverse
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.normal_equations import Dual, Normal
from jaxcg.linear._solve.system import Map, System
from jaxcg.linear.controls import Controlled, controls
from jaxcg.linear.rectangular import read, zero_unknowns

_ADVICE = {
    Status.MAX_ITERATIONS: "Raise `maxiter`, scale the columns with `M='jacobi'`, or add `damp`.",
    Status.STAGNATED: "If `A` is linear, rounding is the limit. Add `damp` or loosen `rtol`{precision}.",
    Status.NON_FINITE: "Look for a NaN or an infinity in `A`, `b`, `x0`, `damp` and `M`.",
    Status.BAD_PRECONDITIONER: "`M` must be positive definite, and near the inverse of `Aᴴ A + damp²`.",
}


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
        M: An approximate inverse of `Aᴴ A + damp²`. `"jacobi"` scales the columns.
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
    shared = controls(
        space.size(given.unknowns),
        (rtol, atol, maxiter),
        (history, progress, callback),
        (derivative_rtol, derivative_maxiter),
    )
    problem = _Problem(None, given.M, space, given.b, given.x0, **shared)
    x, info = launch(_cgls, problem, given.A, given.adjoint, damp, check=check)
    scalar = given.A.shape == (1, 1) and not isinstance(b, list | tuple) and not jnp.ndim(b)
    return x.reshape(()) if scalar else x, info


@pytree
class _Problem(Controlled):
    normal: Any
    M: Map | None
    space: Space
    b: PyTree
    x0: PyTree


@compiled
def _cgls(problem: _Problem, A: Any, adjoint: Any, damp: Scalar, check: bool) -> tuple[PyTree, CGLSInfo]:
    like = zero_unknowns(A, problem.b, problem.x0)
    x = tree.widen(like)
    image = jax.eval_shape(lambda A, x: A(x), A, x)
    b = jax.tree.map(lambda a, t: a.astype(tree.promote(a.dtype, t.dtype)), tree.widen(problem.b), image)
    b = control_flow.vary_like(b, image)
    normal = Normal.of(A, adjoint, damp, x, b, problem.space)
    x0 = None if problem.x0 is None else tree.cast(problem.x0, x)
    x, (info, _) = _solution(problem.returning(like, check, normal=normal, b=b, x0=x0))
    return tree.cast(x, like), info


def _right_hand_side(problem: _Problem) -> PyTree:
    return problem.normal.backward(tree.scale(1 / problem.normal.unit, problem.b))


def _solve(problem: _Problem) -> tuple[PyTree, tuple[Any, jax.Array]]:
    normal, budget = problem.normal, problem.budget
    if budget.atol is not None:
        atol = jnp.asarray(budget.atol).astype(normal.unit.dtype)
        budget = dataclasses.replace(budget, atol=atol / normal.unit / normal.unit)

    def describe(info: LinearInfo) -> CGLSInfo:
        # The normal equations have no negative curvature, only curvature that is lost in rounding.
        status = first((info.status == Status.NOT_POSITIVE_DEFINITE, Status.STAGNATED), otherwise=info.status)
        tolerance, norm = (a * normal.unit * normal.unit for a in (info.tolerance, info.residual_norm))
        return CGLSInfo._of(status, iterations=info.iterations, tolerance=tolerance, residual_norm=norm)

    x, outcome = refinement.solve(
        normal.system(problem.M, problem.space),
        _right_hand_side(problem),
        budget,
        problem.x0,
        watch=problem.watch,
        storage=problem.storage,
        residual=functools.partial(normal.residual, problem.b),
        describe=describe,
    )
    x, info = enforce(x, outcome.info) if problem.derivative.check else (x, outcome.info)
    return x, (info, outcome.accurate)


def _tangent(problem: _Problem, change: _Problem, x: PyTree, report: tuple[CGLSInfo, jax.Array]) -> PyTree:
    """Differentiate the normal equations, or for a wide `A` their dual."""
    normal, space = problem.normal, problem.space
    operator_moves = perturbed((change.normal.A, change.normal.damp))
    if not (operator_moves or perturbed(change.b)):
        return tree.zeros_like(x)
    M, x0 = lax.stop_gradient((normal.system(problem.M, space).M, problem.x0))
    if space.size(problem.b) < space.size(x):
        return directional(lambda q: _from_dual(q, M, x0), problem, change)
    system = System(normal, M, space)
    if operator_moves and problem.may_stop_short:
        x = inverse(system, _right_hand_side(problem), problem.derivative)
    elif operator_moves:
        x = tree.scale(jnp.where(report[1], 1, jnp.nan), x)
    shift = directional(lambda q: q.normal.residual(q.b, x), problem, change)
    return inverse(system, shift, problem.derivative)


def _from_dual(problem: _Problem, M: Map | None, x0: PyTree) -> PyTree:
    normal, dual = problem.normal, Dual(problem.normal, M)
    start = normal.like if x0 is None else tree.scale(normal.damp == 0, x0)
    misfit = tree.axpy(-1.0, normal.forward(start), tree.scale(1 / normal.unit, problem.b))
    y = inverse(System(dual, None, problem.space), misfit, problem.derivative)
    return tree.add(start, dual.unknowns(y))


_solution = implicit(_solve, _tangent)
