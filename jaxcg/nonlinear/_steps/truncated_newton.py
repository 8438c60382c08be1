"""What Newton-CG and the trust-region method share: the inner solve and the escape from saddles."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import nonnegative, positive_count, same_shape
from jaxcg.core.controls import default_maxiter
from jaxcg.core.info import Status, as_status, select_status
from jaxcg.core.space import ratio
from jaxcg.core.staging import Staged, stage
from jaxcg.core.stand_ins import replace_classes, restore_classes
from jaxcg.core.struct import PyTree, Scalar, pytree
from jaxcg.line_search._line import Counts
from jaxcg.linear._solve.system import System
from jaxcg.linear.steihaug_cg import Step, truncated_cg
from jaxcg.nonlinear._run.box import FaceStep, on_face, step_within, without
from jaxcg.nonlinear._run.objective import Objective, Point, narrowed
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.nonlinear.method import Method, Move, State
from jaxcg.operators import as_operator
from jaxcg.operators.jacobian import probe
from jaxcg.preconditioners._resolve import fitted

# The products spent on looking for negative curvature before a point is called a minimum: enough for
# Lanczos to find an end of the spectrum that stands a few percent apart.
_PROBES = 10
# CG cannot shrink the residual's part along a negative eigenvector, and noise has about 1 along each.
_PROBE_TOLERANCE = 0.01
# A looser solve is little better than steepest descent on an ill-conditioned problem.
_LOOSEST_FORCING = 0.1
# Eisenstat and Walker's γ, with their exponent of 2.
_FORCING_FACTOR = 0.9


class Memory(NamedTuple):
    """What one inner solve leaves for the next."""

    grad_norm: jax.Array  # The Euclidean norm of its gradient; 0 before the first.
    # The largest |value| so far. It bounds the rounding error even near a minimum whose value is 0.
    magnitude: jax.Array
    enough: jax.Array  # The reduction of the residual that should meet an explicit `gtol`.
    careful: jax.Array  # The last step failed, so the next is to solve accurately and trust slopes.
    saddle: jax.Array  # The next step is to leave a saddle.
    trapped: jax.Array  # Such a step did not lower the value, so the negative curvature was a rounding error.

    @classmethod
    def start(cls, x: PyTree) -> "Memory":
        """Return the memory before the first step."""
        zero, no = jnp.zeros((), tree.scalar_dtype(x)), jnp.array(False)
        return cls(zero, zero, zero, no, no, no)


@pytree
class TruncatedNewton(Method):
    """The base of both methods. Their `inner` is a named tuple with a field `memory`."""

    _: dataclasses.KW_ONLY
    inner_rtol: Scalar | None = None
    inner_maxiter: int | jax.Array | None = None
    hvp: Callable[..., PyTree] | None = None
    preconditioner: Callable[..., Any] | None = None

    def _takes_bounds(self) -> bool:
        return True

    def _bind(self, args: tuple[Any, ...], parameters: Parameters | None = None) -> Method:
        bound: dict[str, Any] = {}
        for name in ("hvp", "preconditioner"):
            if (fun := getattr(self, name)) is not None:
                if not callable(fun):
                    raise TypeError(
                        f"`{name}` must be a function. Give a fixed preconditioner to `minimize` as `M`."
                    )
                bound[name] = lambda *vectors, fun=fun: fun(*map(restore_classes, vectors), *args)
        if parameters is not None and not parameters.whole:
            hvp, build = (
                parameters.taken_by(bound.get("hvp"), (1,)),
                parameters.taken_by(bound.get("preconditioner")),
            )
            bound["hvp"] = hvp and (lambda x, v: parameters.part(hvp(x, v), "hvp(x0, v)"))
            bound["preconditioner"] = build and (lambda x: parameters.block(build(x), "preconditioner(x)"))
        return dataclasses.replace(self, **bound)

    def _prepare(self, objective: Objective, x: PyTree) -> Method:
        hvp, build = self.hvp, self.preconditioner
        if (product := hvp) is not None:
            hvp = stage(lambda x, v: replace_classes(product(x, v)), x, x, name="hvp")
            same_shape(hvp.output, "hvp(x0, v)", x, "x0")
        if build is not None and objective.M is not None:
            raise ValueError("`M` and `preconditioner` are both given. Leave one out.")
        rtol, maxiter = check_inner(self.inner_rtol, self.inner_maxiter)
        staged = None if build is None else stage_preconditioner(build, x)
        return dataclasses.replace(
            self, inner_rtol=rtol, inner_maxiter=maxiter, hvp=hvp, preconditioner=staged
        )

    def _system(self, objective: Objective, x: PyTree) -> System:
        product = objective.hessian(x) if self.hvp is None else jax.tree_util.Partial(_at, self.hvp, x)
        return System(narrowed(product, x), self._preconditioner(objective, x), objective.space)

    def _derivative_system(self, objective: Objective, x: PyTree) -> System:
        return super()._derivative_system(objective, x) if self.hvp is None else self._system(objective, x)

    def _preconditioner(self, objective: Objective, x: PyTree) -> Any:
        return objective.M if self.preconditioner is None else self.preconditioner(lax.stop_gradient(x))

    def _propose(
        self, objective: Objective, point: Point, memory: Memory, radius: Scalar
    ) -> tuple[Step, Memory]:
        """Return a finite step that lowers the quadratic model, unless its status is `BAD_PRECONDITIONER`."""
        space, grad, system = objective.space, tree.widen(point.grad), self._system(objective, point.x)
        norm = space.norm(tree.widen(objective.projected(point).grad))
        radius = jnp.where(memory.saddle, jnp.inf, radius).astype(norm.dtype)
        tolerance = jnp.maximum(self._forcing(memory, norm, tree.epsilon(grad)), memory.enough) * norm
        solve = functools.partial(self._solve, point.x, memory.saddle, tolerance, radius)
        magnitude = jnp.maximum(jnp.abs(point.value).astype(norm.dtype), memory.magnitude)
        remembered = memory._replace(grad_norm=jnp.where(memory.saddle, 0, norm), magnitude=magnitude)
        if objective.box is None:
            return solve(system, grad, probe(grad)), remembered

        def solve_on_face(fixed: PyTree, grad: PyTree) -> FaceStep:
            step = solve(on_face(system, fixed), grad, without(fixed, probe(grad)))
            return FaceStep(step.x, step, step.iterations, step.cut_short | memory.saddle)

        within = step_within(objective.box.steps_from(point.x), space, grad, system.apply, solve_on_face)
        last, s = within.last.report, within.step
        # The last solve tells how lengths in the norm of `M⁻¹` compare with plain ones.
        length = space.norm(s) * jnp.where(last.length > 0, ratio(last.length, space.norm(last.x)), 1)
        decrease = -space.dot(tree.add(grad, within.grad), s) / 2
        return last._replace(x=s, length=length, decrease=decrease, iterations=within.products), remembered

    def _solve(
        self, x: PyTree, saddle: Any, tolerance: Any, radius: Any, system: System, grad: PyTree, noise: PyTree
    ) -> Step:
        """Run CG, or at a `saddle` look for negative curvature from `noise`, and follow any that is met."""
        space = system.space
        maxiter = default_maxiter(space.size(x)) if self.inner_maxiter is None else self.inner_maxiter
        step = truncated_cg(
            system,
            tree.where(saddle, noise, tree.negate(grad)),
            jnp.where(saddle, _PROBE_TOLERANCE, tolerance),
            jnp.where(saddle, _PROBES, jnp.asarray(maxiter).astype(jnp.int32)),
            radius,
        )
        # Where the Hessian is not finite, as at a cusp, the first direction still leads downhill.
        undefined = (step.status == Status.NON_FINITE) & (step.iterations == 1)
        step = step._replace(curvature=jnp.where(undefined, 0, step.curvature))
        step = tree.where(saddle, _from_saddle(step, space.dot(grad, step.direction)), step)

        # Without a boundary, go as far as if the curvature were positive, but not far beyond the size of `x`.
        size = jnp.maximum(space.max_abs(x), space.max_abs(step.x))
        size = jnp.where(saddle | (size == 0), jnp.maximum(size, 1), size)
        farthest = ratio(size, space.max_abs(step.direction))
        mirrored = jnp.where(step.curvature < 0, ratio(step.slope, -step.curvature), jnp.inf)
        free = jnp.where(saddle, farthest, jnp.minimum(mirrored, farthest))
        unbounded = (step.status == Status.NEGATIVE_CURVATURE) & (radius == jnp.inf)
        distance = jnp.where(unbounded | undefined | saddle, free, step.distance_to(radius))
        return step.extended(jnp.where(undefined, jnp.minimum(distance, radius), distance))

    def _forcing(self, memory: Memory, grad_norm: jax.Array, epsilon: float) -> jax.Array:
        """Return Eisenstat and Walker's second choice of tolerance, which no factor in `fun` changes."""
        if self.inner_rtol is not None:
            return jnp.asarray(self.inner_rtol).astype(grad_norm.dtype)
        reduction = jnp.where(memory.grad_norm > 0, jnp.minimum(ratio(grad_norm, memory.grad_norm), 1), 1)
        forcing = jnp.minimum(_FORCING_FACTOR * reduction**2, _LOOSEST_FORCING)
        return jnp.where(memory.careful, jnp.minimum(forcing, epsilon**0.5), forcing)

    def _conclude(self, objective: Objective, point: Point, move: Move, step: Step) -> Move:
        """Add the inner solve to `move`. A failure is final only if the step was a careful one."""
        memory, failure = move.inner.memory, as_status(move.failure)
        failed = _is_stuck(failure)
        retry = failed & ~memory.careful & ~memory.saddle
        lowered = move.point.value < point.value - objective.rounding(point).likely
        failure = select_status(
            (step.status == Status.BAD_PRECONDITIONER, Status.BAD_PRECONDITIONER),
            (retry | (failed & memory.saddle & lowered), Status.RUNNING),
            otherwise=failure,
        )
        memory = memory._replace(
            careful=retry | (memory.careful & ~lowered),
            saddle=jnp.array(False),
            trapped=(memory.trapped | memory.saddle) & ~lowered,
        )
        counts = move.counts.plus(Counts(hvps=step.iterations))
        return Move(move.point, move.inner._replace(memory=memory), counts, failure)

    def _review(self, objective: Objective, state: State) -> State:
        """Before the run ends at a stationary point, look for negative curvature that the steps missed."""
        memory, progress = state.inner.memory, state.progress
        due = ((state.status == Status.CONVERGED) | _is_stuck(state.status)) & ~memory.trapped

        def look() -> tuple[jax.Array, jax.Array]:
            system, noise = self._system(objective, state.x), probe(tree.widen(state.grad))
            if objective.box is not None:
                fixed = objective.box.binding(state.x, state.grad)
                system, noise = on_face(system, fixed), without(fixed, noise)
            step = truncated_cg(system, noise, _PROBE_TOLERANCE, _PROBES)
            negative = step.curvature < -(tree.epsilon(state.x) ** 0.5) * step.largest_eigenvalue
            return (step.status == Status.NEGATIVE_CURVATURE) & negative, step.iterations

        saddle, products = control_flow.when(due, look, (jnp.array(False), jnp.int32(0)))
        reduction = jnp.minimum(ratio(progress.tolerance, progress.grad_norm), 1) / 2
        enough = reduction if progress.sensitivity is None else memory.enough
        return state._replace(
            status=select_status((saddle, Status.RUNNING), otherwise=state.status),
            counts=state.counts.plus(Counts(hvps=products)),
            inner=state.inner._replace(memory=memory._replace(saddle=saddle, enough=enough)),
        )


def check_inner(rtol: Any, maxiter: Any) -> tuple[Any, Any]:
    """Check the options `inner_rtol` and `inner_maxiter`: each must let CG take a step."""
    rtol = nonnegative(rtol, "inner_rtol")
    if isinstance(rtol, float) and rtol >= 1:
        raise ValueError(f"`inner_rtol` must be below 1, but is {rtol}.")
    return rtol, None if maxiter is None else positive_count(maxiter, "inner_maxiter")


def stage_preconditioner(build: Callable[..., Any], x: PyTree) -> Staged:
    """Trace a function that returns a preconditioner for the point `x`. The result returns an operator."""
    name = "preconditioner(x)"
    # Unlike an `M` of None, a result of None is a mistake, which `as_operator` refuses.
    return stage(lambda x: fitted(as_operator(build(x), name=name), x, "x", name), x, name="preconditioner")


def _is_stuck(status: jax.Array) -> jax.Array:
    return (status == Status.LINE_SEARCH_FAILED) | (status == Status.STAGNATED)


def _at(hvp: Staged, x: PyTree, v: PyTree) -> PyTree:
    return hvp(x, v)


def _from_saddle(step: Step, slope: jax.Array) -> Step:
    """Keep only the direction of negative curvature, turned so that it does not lead uphill."""
    zero, direction = jnp.zeros_like(slope), tree.scale(jnp.where(slope > 0, -1, 1), step.direction)
    return step._replace(
        x=tree.zeros_like(step.x),
        length=zero,
        decrease=zero,
        direction=direction,
        along=zero,
        slope=abs(slope),
    )
