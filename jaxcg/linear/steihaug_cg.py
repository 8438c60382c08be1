"""The step of a trust-region method, by truncated CG (Steihaug, 1983; Toint, 1981).

It lowers the model `⟨x, A x⟩/2 - ⟨b, x⟩` from `x = 0`: Algorithm 7.2 of Nocedal and Wright. Lengths are in
the norm of `M`'s inverse, in which the iterates grow, so the first that would cross the radius ends the
solve.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import nonnegative, public_solver
from jaxcg.core.controls import controls, launch
from jaxcg.core.custom_solve import undefined_unless
from jaxcg.core.derivatives import directional, implicit, perturbed
from jaxcg.core.info import Status, as_status, enforce, select_status
from jaxcg.core.loop import Callback, HistoryOption
from jaxcg.core.space import ratio
from jaxcg.core.struct import PyTree, Scalar, exportable, pytree
from jaxcg.core.transposition import refuse_transposition
from jaxcg.linear._solve.implicit import finite_stand_in, solve
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.inverse import Inverse
from jaxcg.linear._solve.problem import Outcome, Problem
from jaxcg.linear._solve.recurrence import Breakdown, Recurrence, Start
from jaxcg.linear._solve.system import Inputs, System
from jaxcg.linear.cg import (
    State,
    cg_for,
    check_curvature,
    initial_state,
    precondition,
    step_length,
    update_direction,
    update_iterate,
)


class _State(NamedTuple):
    """CG with the geometry of its iterate, over the cycle's scale. Here `x` includes the start."""

    cg: State
    length: jax.Array
    xp: jax.Array  # ⟨x, M⁻¹ p⟩
    decrease: jax.Array
    broken_down: jax.Array  # A step was cut short.

    def __getattr__(self, name: str) -> Any:
        return getattr(self.cg, name)


class _Memory(NamedTuple):
    length: jax.Array
    decrease: jax.Array
    status: jax.Array


@pytree
class TruncatedCG(Recurrence):
    """The recurrence. An infinite `radius`, or None, leaves only the test of curvature."""

    radius: Any = None

    # In float32, an `A` of any size from 1e-25 to 1e25 then keeps ⟨p, A p⟩ in range while the residual falls
    # to rounding: an underflow would pass for zero curvature.
    working_norm = 256

    def init(self, system: System, r: PyTree, start: Start) -> _State:
        cg = initial_state(system, r)._replace(x=tree.scale(1 / start.scale, start.x))
        zero = jnp.zeros_like(cg.rr)
        return _State(cg, start.memory.length / start.scale, zero, zero, jnp.bool_(False))

    def step(self, system: System, start: Start, state: _State) -> _State:
        cg, dot = update_direction(system, precondition(system, state.cg)), system.space.dot
        Ap = system.apply(cg.p)
        cg = check_curvature(cg, dot(cg.p, Ap))
        # ⟨x, r⟩ is zero in exact arithmetic. To assume so would let the length drift with the orthogonality.
        xp, size, alpha = dot(cg.x, cg.r) + cg.beta * state.xp, jnp.sqrt(jnp.abs(cg.pp)), step_length(cg)
        length = _length(state.length, ratio(xp, size), alpha * size)
        # Without a radius only an overflow matters, and XLA drops the geometry if nothing else reads it.
        reach = alpha * size if self.radius is None else length
        inside = ~cg.broken_down & (start.scale * reach < self._radius(start))
        alpha, length = jnp.where(inside, alpha, 0), jnp.where(inside, length, state.length)
        cg = update_iterate(system, cg, alpha, Ap)._replace(iterations=state.iterations + 1)
        return _State(cg, length, xp + alpha * cg.pp, state.decrease + alpha * cg.rz / 2, ~inside)

    def breakdown(self, state: _State, random_curvature: jax.Array | None = None) -> Breakdown:
        status = select_status(
            (~state.broken_down, Status.RUNNING),
            (~(jnp.isfinite(state.cg.pAp) & jnp.isfinite(state.cg.rz)), Status.NON_FINITE),
            (state.cg.rz <= 0, Status.BAD_PRECONDITIONER),
            (state.cg.pAp <= 0, Status.NEGATIVE_CURVATURE),
            otherwise=Status.BOUNDARY,
        )
        return Breakdown(status)

    def corrected_x(self, start: Start, state: _State) -> PyTree:
        return self.result(start, state).to_boundary(self._radius(start)).x

    def first_memory(self, system: System, b: PyTree) -> _Memory:
        zero = jnp.zeros((), tree.scalar_dtype(b))
        return _Memory(zero, zero, as_status(Status.RUNNING))

    def memory(self, start: Start, state: _State) -> _Memory:
        step = self.result(start, state).to_boundary(self._radius(start))
        return _Memory(step.length, step.decrease, step.status)

    def describe(self, info: LinearInfo, memory: _Memory) -> "SteihaugInfo":
        status = select_status(
            ((info.status == Status.RUNNING) | (info.status == Status.NON_FINITE), info.status),
            (~(jnp.asarray(self.radius) >= 0), Status.NON_FINITE),
            (memory.status != Status.RUNNING, memory.status),
            otherwise=info.status,
        )
        figures = dict(iterations=info.iterations, tolerance=info.tolerance, residual_norm=info.residual_norm)
        return SteihaugInfo._of(
            status, **figures, predicted_decrease=memory.decrease, step_norm=memory.length
        )

    def result(self, start: Start, state: _State) -> "Step":
        """Return the step in the caller's scale."""
        cg, scale, size = state.cg, start.scale, jnp.sqrt(jnp.abs(state.cg.pp))
        return Step(
            x=tree.scale(scale, cg.x),
            length=scale * state.length,
            decrease=start.memory.decrease + scale * (scale * state.decrease),
            status=self.breakdown(state).status,
            iterations=cg.iterations,
            direction=tree.scale(ratio(jnp.ones_like(size), size), cg.p),
            along=scale * ratio(state.xp, size),
            slope=scale * ratio(jnp.where(size > 0, cg.rz, 0), size),
            curvature=ratio(cg.pAp, cg.pp),
            largest_eigenvalue=cg.largest_eigenvalue,
        )

    def _radius(self, start: Start) -> jax.Array:
        return jnp.asarray(jnp.inf if self.radius is None else self.radius).astype(start.scale.dtype)


class Step(NamedTuple):
    """The last iterate inside the radius, and the line along which the solve would have gone on."""

    x: PyTree
    length: jax.Array
    decrease: jax.Array
    status: jax.Array  # `RUNNING` unless a step was refused
    iterations: jax.Array
    direction: PyTree  # of unit length
    along: jax.Array  # the component of `x` along it
    slope: jax.Array  # the rate at which the model falls along it
    curvature: jax.Array
    largest_eigenvalue: jax.Array

    @property
    def cut_short(self) -> jax.Array:
        """Whether the model still falls along `direction`."""
        return (self.status == Status.BOUNDARY) | (self.status == Status.NEGATIVE_CURVATURE)

    def distance_to(self, radius: jax.Array) -> jax.Array:
        """Return the distance along `direction` to a finite `radius` if the solve was cut short, or 0."""
        radius = jnp.where(self.cut_short & (radius < jnp.inf), radius, 0)
        along, length = ratio(self.along, radius), jnp.minimum(ratio(self.length, radius), 1)
        room = (1 - length) * (1 + length)
        return jnp.where(radius > 0, radius * ratio(room, along + jnp.sqrt(along**2 + room)), 0)

    def to_boundary(self, radius: jax.Array) -> "Step":
        """Return the step, extended to a finite `radius` if the solve was cut short."""
        return self.extended(self.distance_to(radius))

    def extended(self, distance: jax.Array) -> "Step":
        """Return the step after going `distance` along `direction`."""
        # The direction is of no use after a breakdown, and may not be finite.
        moved = self._replace(
            x=tree.axpy(distance, self.direction, self.x),
            length=_length(self.length, self.along, distance),
            decrease=self.decrease + distance * (self.slope - distance * self.curvature / 2),
        )
        return tree.where(distance != 0, moved, self)


def _length(length: jax.Array, along: jax.Array, distance: jax.Array) -> jax.Array:
    """Return the length of a vector after a move of `distance`, without squaring anything large or small."""
    unit = jnp.maximum(length, jnp.abs(distance))
    length, along, distance = (ratio(a, unit) for a in (length, along, distance))
    return unit * jnp.sqrt(jnp.abs(length**2 + distance * (2 * along + distance)))


def truncated_cg(
    system: System, b: PyTree, tolerance: Scalar, maxiter: Any, radius: Scalar | None = None
) -> Step:
    """Run until the recurrence's own residual is at most `tolerance`, as a Newton method's inner solve."""
    recurrence, b_norm = TruncatedCG(radius), system.space.norm(b)
    start = Start(tree.zeros_like(b), recurrence.working_scale(b_norm), recurrence.first_memory(system, b))
    # A residual below the rounding error of `b` would not make the step any more accurate.
    goal = (jnp.maximum(tolerance, tree.epsilon(b) / 2 * b_norm) / start.scale) ** 2
    end = control_flow.while_loop(
        lambda state: ~state.broken_down & ~(state.rr <= goal) & (state.iterations < maxiter),
        functools.partial(recurrence.step, system, start),
        recurrence.init(system, tree.scale(1 / start.scale, b), start),
    )
    step = recurrence.result(start, end)
    return step._replace(
        status=select_status((~jnp.isfinite(b_norm), Status.NON_FINITE), otherwise=step.status)
    )


_NO_DERIVATIVE = "A step that does not end inside has no derivative."
_SYMMETRY = "Check that `H` is symmetric."
_ADVICE = {
    Status.BOUNDARY: f"The step has the length `radius`. {_NO_DERIVATIVE}",
    Status.NEGATIVE_CURVATURE: f"`H` has a direction of zero or negative curvature. {_NO_DERIVATIVE}",
    Status.NON_FINITE: "Look for a NaN or an infinity in `H`, `grad` and `M`, and at the sign of `radius`.",
    Status.STAGNATED: f"Rounding limits the residual. Loosen `rtol`{{precision}}. {_SYMMETRY}",
    Status.MAX_ITERATIONS: f"For a better step, raise `maxiter` or pass `M`. {_SYMMETRY}",
}


@exportable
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
    size = system.space.size(inputs.b)
    options = controls(
        size, rtol, atol, maxiter, history, progress, callback, derivative_rtol, derivative_maxiter
    )
    problem = _Problem(TruncatedCG(nonnegative(radius, "radius")), system, inputs.b, **options)
    p, info = launch(_steihaug, problem, check=check)
    return inputs.restore(p), info


@pytree
class _Problem(Problem):
    def finish(self, x: PyTree, outcome: Outcome) -> tuple[PyTree, Outcome]:
        # The product that met a NaN counts as an iteration. After the first, the input was finite.
        spoilt = (outcome.info.status == Status.NON_FINITE) & (outcome.info.iterations <= 1)
        return tree.nan_where(spoilt, x), outcome


def _steihaug(problem: _Problem) -> tuple[PyTree, Any]:
    problem, like = problem.typed()
    p, outcome = _solution(dataclasses.replace(problem, b=tree.negate(problem.b)))
    return refuse_transposition(tree.cast(p, like), "steihaug_cg"), outcome.info


@pytree
class _Inside(SteihaugInfo):
    """The same report, for `check` to judge a derivative by."""

    _accepted = (Status.CONVERGED, Status.STAGNATED)


def _tangent(problem: _Problem, change: _Problem, p: PyTree, outcome: Outcome) -> PyTree:
    """Differentiate `b - H p = 0`, if the step ends inside."""
    inverse = Inverse.of(problem, cg_for(problem.system))
    if problem.may_stop_short:
        # Only the completed solve tells whether the step ends inside, and where.
        p, outcome = _solution(
            _Problem(
                problem.recurrence,
                problem.system,
                problem.b,
                budget=problem.derivative,
                derivative=problem.derivative,
            )
        )
    info = outcome.info
    status = select_status(
        (inverse.is_capped(info) & problem.may_stop_short, Status.CONVERGED), otherwise=info.status
    )
    defined = (status == Status.CONVERGED) | (status == Status.STAGNATED)
    p = finite_stand_in(p, defined)
    dp = tree.zeros_like(p)
    if perturbed((change.system.A, change.b)):
        dp = inverse(problem.system, directional(lambda q: q.residual(p), problem, change))
    if perturbed((change.recurrence, change.system.M)):
        # On the boundary the step depends on `radius` and `M` as well, and zero would be wrong.
        moved = jax.tree.leaves(directional(lambda q: (q.recurrence, q.system.M), problem, change))
        total = sum(
            jnp.real(a).sum().astype(jnp.float32) for a in moved if jnp.issubdtype(a.dtype, jnp.inexact)
        )
        dp = tree.axpy(jnp.where(defined, 0, total), p, dp)
    if problem.check:
        dp = tree.scale(
            enforce(jnp.float32(1), _Inside(**vars(info) | {"status": status}), "The derivative")[0], dp
        )
    return undefined_unless(defined, dp, problem.system.space)


_solution = implicit(solve, _tangent)
