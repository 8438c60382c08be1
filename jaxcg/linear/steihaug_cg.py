"""The step of a trust-region method, by truncated CG (Steihaug, 1983; Toint, 1981)."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import nonnegative, public_solver
from jaxcg.core.check import enforce, launch
from jaxcg.core.compilation import compiled
from jaxcg.core.derivatives import directional, implicit, perturbed
from jaxcg.core.loop import Callback, HistoryOption, Observer, Watch
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, Scalar, pytree
from jaxcg.linear import verdict
from jaxcg.linear._solve.implicit import inverse
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.system import System
from jaxcg.linear.controls import Controlled, controls
from jaxcg.linear.inputs import Inputs, promoted
from jaxcg.linear.truncated import Path, Step, TruncatedCG
from jaxcg.linear.verdict import Budget

_NO_DERIVATIVE = "A step that does not end inside has no derivative."
_SYMMETRY = "Check that `H` is symmetric."
_ADVICE = {
    Status.BOUNDARY: f"The step has the length `radius`. {_NO_DERIVATIVE}",
    Status.NEGATIVE_CURVATURE: f"`H` has a direction of zero or negative curvature. {_NO_DERIVATIVE}",
    Status.NON_FINITE: "Look for a NaN or an infinity in `H`, `grad` and `M`, and at the sign of `radius`.",
    Status.STAGNATED: f"Rounding limits the residual. Loosen `rtol`{{precision}}. {_SYMMETRY}",
    Status.MAX_ITERATIONS: f"For a better step, raise `maxiter` or pass `M`. {_SYMMETRY}",
}


@pytree
class SteihaugInfo(LinearInfo):
    """How a trust-region step ended: `CONVERGED` inside, at the `BOUNDARY`, or along `NEGATIVE_CURVATURE`.

    Attributes:
        residual_norm: `‖grad + H p‖`, recomputed at the returned step.
        predicted_decrease: `-⟨grad, p⟩ - ⟨p, H p⟩/2`.
        step_norm: The length of `p`, in the norm of `M`'s inverse.
    """

    predicted_decrease: jax.Array = dataclasses.field(kw_only=True)
    step_norm: jax.Array = dataclasses.field(kw_only=True)

    _accepted: ClassVar[tuple[Status, ...]] = (Status.CONVERGED, Status.BOUNDARY, Status.NEGATIVE_CURVATURE)
    _advice_by_status: ClassVar[dict[Status, str]] = LinearInfo._advice_by_status | _ADVICE


@public_solver
def steihaug_cg(
    H: Any,
    grad: PyTree,
    radius: Scalar,
    *,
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
) -> tuple[PyTree, SteihaugInfo]:
    """Lower the model `⟨grad, p⟩ + ⟨p, H p⟩/2` over `‖p‖ <= radius`, for a self-adjoint `H` of any sign.

    CG runs on `H p = -grad` from zero. If it would leave the region, or meets a direction whose curvature is
    not positive, it follows that direction to the boundary. Only a step that ends inside is converged and has
    a derivative, that of `-H⁻¹ grad`; the derivative of any other is NaN.

    Args:
        H: A matrix, an operator such as `jaxcg.hessian(fun, x)`, or a linear function.
        grad: The gradient. For complex unknowns, the conjugate of `jax.grad`'s.
        radius: The bound on `√⟨p, M⁻¹ p⟩`. If it is infinite, negative curvature gives the last iterate.
        rtol: The solve converges when `‖grad + H p‖ <= max(rtol ‖grad‖, atol)`. The default is `cg`'s.
        atol: The absolute tolerance.
        maxiter: The cap on iterations. Ten times the size by default.
        M: A positive definite approximation to the inverse of `H`, as for `cg`.
        history: True to record residual norms in `info.history`; `"iterates"` to record `p` as well.
        progress: Whether to show a progress bar.
        callback: Called on the host as `callback(p, info)` after each iteration.
        check: Whether to raise on a failure. The boundary and negative curvature are not failures.
        axis_name: The `shard_map` axis or axes that the vectors span.
        derivative_rtol: The tolerance of a derivative's solve. `rtol` by default.
        derivative_maxiter: Its cap. Ten times the size by default, whatever `maxiter` is.

    Returns:
        The step `p`, shaped like `grad`, and a `SteihaugInfo`.

    Examples:
        >>> p, info = jaxcg.steihaug_cg(jnp.eye(2), jnp.array([3.0, 4.0]), radius=1.0)
        >>> print(p.round(3), jaxcg.Status(info.status).name, f"{info.predicted_decrease:.2f}")
        [-0.6 -0.8] BOUNDARY 4.50

    Reference:
        Steihaug, "The conjugate gradient method and trust regions in large scale optimization" (1983).
    """
    if radius is None:
        raise TypeError("`radius` must be a real scalar, but is None. Pass `jnp.inf` for no bound.")
    inputs = Inputs(H, grad, "grad", "H")
    system = inputs.system(M, None, axis_name)
    shared = controls(
        system.space.size(inputs.b),
        (rtol, atol, maxiter),
        (history, progress, callback),
        (derivative_rtol, derivative_maxiter),
    )
    problem = _Problem(system, inputs.b, nonnegative(radius, "radius"), **shared)
    p, info = launch(_steihaug, problem, check=check)
    return inputs.restore(p), info


@pytree
class _Problem(Controlled):
    system: System
    grad: PyTree
    radius: Scalar


class _Round(NamedTuple):
    """The state between rounds. As in `cg`, each ends in a recomputed residual, and most solves take one."""

    path: Path
    p: PyTree
    info: SteihaugInfo
    history: Any


@compiled
def _steihaug(problem: _Problem, check: bool) -> tuple[PyTree, SteihaugInfo]:
    like = promoted(problem.system.A, problem.grad, "grad")
    p, info = _solution(problem.returning(like, check, grad=tree.widen(like)))
    return tree.cast(p, like), info


def _solve(problem: _Problem) -> tuple[PyTree, SteihaugInfo]:
    system, budget, b = problem.system, problem.budget, tree.negate(problem.grad)
    solver, observer = TruncatedCG(system, b, problem.radius), Observer(problem.watch, b)
    requested, maxiter = budget.requested(solver.b_norm), budget.limit(system.space.size(b))
    epsilon = max((float(jnp.finfo(t).eps) for t in problem.storage), default=0.0)

    def report(path: Path) -> tuple[PyTree, SteihaugInfo]:
        step = solver.result(path, requested)
        step = step.extended(step.to_boundary(solver.radius))
        return step.x, _describe(step, first(), requested)

    def round_(now: _Round) -> _Round:
        # A later round aims lower, to leave room for the drift that made it necessary.
        target = jnp.where(now.info.iterations == 0, requested, requested / 2)
        going = lambda path: solver.going(path, target, maxiter)
        path, history = observer.iterate(going, solver.step, now.path, report, now.history)
        step = solver.result(path, target)
        step = step.extended(step.to_boundary(solver.radius))
        p = tree.rounded(step.x, problem.storage)
        r = tree.sub(b, system.apply(p))
        norm, inside = system.space.norm(r), path.inside
        floor = epsilon * verdict.roughness(system, lambda: p, inside & (norm > requested)).norm
        stalled = norm > now.info.residual_norm / 2
        tolerance = budget.tolerance(solver.b_norm, floor, stalled)
        status = first(
            (~(jnp.isfinite(norm) & (solver.radius >= 0)), Status.NON_FINITE),
            (~inside, step.status),
            (norm <= tolerance, Status.CONVERGED),
            (step.iterations >= maxiter, Status.MAX_ITERATIONS),
            (stalled, Status.STAGNATED),
        )
        info = _describe(step._replace(residual_norm=norm), status, tolerance)
        return _Round(solver.restart(path, r), p, info, observer.write(history, p, info))

    p, info = report(path := solver.start())
    start = _Round(path, p, info, observer.start(p, info))
    end = control_flow.while_loop(lambda now: now.info.status == Status.RUNNING, round_, start)
    # After the first product, the input was finite and a later one overflowed.
    p = tree.nan_where((end.info.status == Status.NON_FINITE) & (end.info.iterations <= 1), end.p)
    info = observer.finish(end.history, p, end.info)
    return enforce(p, info) if problem.derivative.check else (p, info)


def _describe(step: Step, status: jax.Array, tolerance: jax.Array) -> SteihaugInfo:
    return SteihaugInfo._of(
        status,
        iterations=step.iterations,
        tolerance=tolerance,
        residual_norm=step.residual_norm,
        predicted_decrease=step.decrease,
        step_norm=step.length,
    )


@pytree
class _Inside(SteihaugInfo):
    """The same report, for `check` to judge a derivative by."""

    _accepted = (Status.CONVERGED, Status.STAGNATED)


def _tangent(problem: _Problem, change: _Problem, p: PyTree, info: SteihaugInfo) -> PyTree:
    """Differentiate `grad + H p = 0`."""
    derivative, status = problem.derivative, info.status
    if problem.may_stop_short:
        # Only the completed solve tells whether the step ends inside, and where.
        budget = Budget(derivative.rtol, None, derivative.maxiter, lenient=True)
        unchecked = dataclasses.replace(derivative, check=False)
        rest = dataclasses.replace(problem, budget=budget, watch=Watch(), may_stop_short=False)
        p, info = _solution(dataclasses.replace(rest, derivative=unchecked))
        capped = (info.status == Status.MAX_ITERATIONS) & (derivative.maxiter is not None)
        status = first((capped, Status.CONVERGED), otherwise=info.status)
    factor = jnp.where((status == Status.CONVERGED) | (status == Status.STAGNATED), -1.0, jnp.nan)
    if derivative.check:
        factor, _ = enforce(factor, _Inside(**vars(info) | {"status": status}), "The derivative")
    if not perturbed((change.system.A, change.grad)):
        # On the boundary the step depends on `radius` and `M` as well, and zero would be wrong.
        moved = jax.tree.leaves(directional(lambda q: (q.radius, q.system.M), problem, change))
        nothing = sum(0 * jnp.real(a).sum() for a in moved if jnp.issubdtype(a.dtype, jnp.inexact))
        return tree.scale(factor * nothing, p)
    shift = directional(lambda q: tree.add(q.grad, q.system.apply(p)), problem, change)
    return tree.scale(factor, inverse(problem.system, shift, derivative))


_solution = implicit(_solve, _tangent)
