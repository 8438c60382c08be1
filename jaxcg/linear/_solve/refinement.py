"""CG that tells the truth: the recurrence, run in rounds that each end in a recomputed residual.

The recurrence's own residual drifts away from `b - A x`. So when it meets the tolerance the true one is
computed, and if that falls short another round solves for the correction, as in iterative refinement. Most
solves take one round. Each works on a residual scaled to unit size, which keeps inner products in range,
and the hot loop holds no branch, which `vmap` would turn into a second product.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import packing, tree
from jaxcg.core.devices import on_one_cpu
from jaxcg.core.loop import Observer, Watch, running
from jaxcg.core.space import power_of_two
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.linear import recurrence, verdict
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.system import Map, System, lower
from jaxcg.linear.recurrence import State
from jaxcg.linear.variants import choose_variant
from jaxcg.linear.verdict import Budget

# In low precision the residual is recomputed after each fall by this factor, while the drift is still small
# enough for the search direction to be kept.
_FALL_IN_LOW_PRECISION = 0.03
_MOST_DRIFT = 0.1


@pytree
class Options:
    """How the iterations are carried out."""

    single_reduction: bool = static(default=False)
    working_dtype: Any = static(default=None)


class Outcome(NamedTuple):
    """All that a solve found out, besides `x`."""

    info: LinearInfo
    accurate: jax.Array  # converged, or as close as rounding allows
    notes: Any


class _Round(NamedTuple):
    """The state between rounds."""

    x: PyTree
    r: PyTree
    residual_norm: jax.Array
    tolerance: jax.Array
    floor: jax.Array  # the residual that rounding `x` causes, where it was measured
    flat: jax.Array  # the relative curvature below which a direction is examined
    iterations: jax.Array
    status: jax.Array
    accurate: jax.Array
    unchecked: jax.Array  # the warm start has no residual yet
    suspended: State | None  # the recurrence to take up again, in low precision
    history: Any
    notes: Any


class _Inner(NamedTuple):
    state: State
    extra: Any
    notes: Any


def solve(
    system: System,
    b: PyTree,
    budget: Budget,
    x0: PyTree = None,
    *,
    options: Options = Options(),
    watch: Watch = Watch(),
    notes: dict[str, Any] | None = None,
    storage: tuple[Any, ...] = (),
    residual: Map | None = None,
    describe: Callable[[LinearInfo], LinearInfo] | None = None,
) -> tuple[PyTree, Outcome]:
    """Solve `A x = b`, without derivatives.

    Each of `notes` is a pytree that follows the iterations by `noted(state, iteration, unit)`.
    `storage` lists the dtypes that the leaves of `x` will be rounded to, if not those of `b`. A solver
    that has a better way to compute `b - A x` gives it as `residual`, and rewords reports by `describe`.
    """

    def run(system: System, b: PyTree, budget: Budget, x0: PyTree, notes: Any) -> tuple[PyTree, Outcome]:
        return _Solver(system, b, budget, options, watch, storage, residual, describe).run(x0, notes)

    # On one CPU a costly `M` gains nothing from lanes in lock step. Alone, each stays in the cache and stops
    # at its own count.
    in_turn = (
        on_one_cpu()
        and system.space.axis_name is None
        and getattr(system.M, "_single_device", False)
        and not (watch.progress or watch.callback or residual or describe)
    )
    return (jax.custom_batching.sequential_vmap(run) if in_turn else run)(system, b, budget, x0, notes or {})


class _Solver:
    """What stays fixed during one solve."""

    def __init__(
        self,
        system: System,
        b: PyTree,
        budget: Budget,
        options: Options,
        watch: Watch,
        storage: tuple[Any, ...],
        residual: Map | None,
        describe: Callable[[LinearInfo], LinearInfo] | None,
    ) -> None:
        self.residual = residual or (lambda x: system.project(tree.sub(self.b, system.apply(x))))
        self.describe = describe or (lambda info: info)
        self.system, self.budget, self.options, self.storage = system, budget, options, storage
        self.inner_system = system.for_iterating(options.working_dtype)
        self.variant = choose_variant(system, options.single_reduction)
        self.observer = Observer(watch, b)
        # What one projection leaves of a large null component may still dwarf the rest.
        self.b = system.project(system.project(b))
        self.b_norm = system.space.norm(self.b)
        self.removed = None if system.null is None else system.space.norm(tree.sub(b, self.b))
        self.requested = budget.requested(self.b_norm)
        self.maxiter = budget.limit(system.space.size(b))
        self.epsilon = tree.epsilon(lower(b, options.working_dtype))
        self.storage_epsilon = max((float(jnp.finfo(t).eps) for t in storage), default=tree.epsilon(b))
        self.resumes = options.working_dtype is not None and not options.single_reduction

    def run(self, x0: PyTree, notes: dict[str, Any]) -> tuple[PyTree, Outcome]:
        # A zero `b` has the solution zero, which no relative tolerance would reach from elsewhere.
        x = tree.zeros_like(self.b) if x0 is None else tree.scale(self.b_norm != 0, self.system.project(x0))
        zero, low = jnp.zeros_like(self.b_norm), lower(self.b, self.options.working_dtype)
        suspended = recurrence.blank(self.inner_system, low) if self.resumes else None
        now = _Round(
            x=x,
            r=self.b,
            residual_norm=self.b_norm,
            tolerance=self.requested,
            floor=zero,
            flat=jnp.asarray(self.epsilon, tree.scalar_dtype(low)),
            iterations=jnp.int32(0),
            status=first(),
            accurate=jnp.bool_(False),
            unchecked=jnp.bool_(x0 is not None),
            suspended=suspended and suspended._replace(sound=jnp.bool_(False)),
            history=None,
            notes=notes,
        )
        now = now._replace(history=self.observer.start(x, self._info(now)))
        now = packing.while_loop(running, self._round, now)
        info = self.observer.finish(now.history, now.x, self._info(now))
        return now.x, Outcome(info, now.accurate, now.notes)

    def _round(self, now: _Round) -> _Round:
        unit = power_of_two(now.residual_norm)
        r = lower(tree.scale(1 / unit, now.r), self.options.working_dtype)
        state, extra = self.variant.start(self.inner_system, r)
        if now.suspended is not None:
            resumed = now.suspended._replace(
                x=state.x, r=r, z=state.z, rr=state.rr, iterations=state.iterations
            )
            state = tree.where(now.suspended.sound, resumed, state)
        goal = ((self._target(now) / unit) ** 2).astype(state.rr.dtype)
        allowed = jnp.where(now.unchecked, 0, self.maxiter - now.iterations)
        allowed = jnp.where(_is_polishing(now), jnp.minimum(allowed, now.iterations + 10), allowed)

        def going(inner: _Inner) -> jax.Array:
            return inner.state.sound & (inner.state.rr > goal) & (inner.state.iterations < allowed)

        def step(inner: _Inner) -> _Inner:
            with jax.named_scope("cg_iteration"):
                state, extra = self.variant.step(self.inner_system, inner.state, inner.extra, now.flat)
            iteration = now.iterations + inner.state.iterations
            return _Inner(state, extra, {k: n.noted(state, iteration, unit) for k, n in inner.notes.items()})

        def position(state: State) -> _Round:
            return now._replace(
                x=tree.axpy(unit, state.x, now.x),
                residual_norm=unit * jnp.sqrt(state.rr).astype(unit.dtype),
                iterations=now.iterations + state.iterations,
            )

        report = lambda inner: ((at := position(inner.state)).x, self._info(at))
        inner, history = self.observer.iterate(
            going, step, _Inner(state, extra, now.notes), report, now.history, packing.while_loop
        )
        after = self._judge(now, position(inner.state), inner.state, reached=inner.state.rr <= goal)
        return after._replace(
            history=self.observer.write(history, after.x, self._info(after)), notes=inner.notes
        )

    def _target(self, now: _Round) -> jax.Array:
        """Return the norm to which this round's recurrence reduces its own residual."""
        # A later round aims lower, to leave room for the drift that made it necessary.
        wanted = jnp.where(now.iterations == 0, self.requested, self.requested / 2)
        # Near the floor, each round asks for little more than the halving that earns it a successor.
        feasible = jnp.where(
            _is_polishing(now), now.residual_norm / 2.5, jnp.minimum(now.floor, now.residual_norm / 4)
        )
        fall = _FALL_IN_LOW_PRECISION if self.resumes else 8 * self.epsilon
        target = jnp.maximum(jnp.maximum(wanted, feasible), fall * now.residual_norm)
        done = now.residual_norm <= self.requested
        return jnp.where(done, jnp.inf, jnp.minimum(target, 0.999 * now.residual_norm))

    def _judge(self, before: _Round, claimed: _Round, state: State, reached: jax.Array) -> _Round:
        """Recompute the residual that the recurrence `claimed`, and decide how to go on."""
        system = self.system
        x = tree.rounded(claimed.x, self.storage)
        r = self.residual(x)
        norm = system.space.norm(r)

        drifted, flat = norm > 2 * claimed.residual_norm, verdict.is_flat(state)
        doubtful = (norm > self.requested) & (drifted | ~reached | before.unchecked | (not self.resumes))
        rough = verdict.roughness(system, lambda: tree.where(flat, tree.cast(state.p, x), x), doubtful)
        singular = verdict.is_singular(state, rough, self.epsilon)
        polishing = _is_polishing(before)
        stalled = (drifted | polishing) & (norm > before.residual_norm / 2) & ~before.unchecked

        # The iterates run away on a singular system that has no solution, and may on rounding noise.
        lost = singular | verdict.is_barely_negative(state, self.epsilon)
        worse = (lost | polishing) & (norm > before.residual_norm)
        undo = (state.iterations > 0) & (worse | ~jnp.isfinite(norm))
        finite = jnp.isfinite(norm)
        floor = jnp.where(flat | undo, before.floor, self.storage_epsilon * rough.norm)
        # An undone round is the last, so `r` may stay as it is.
        x, norm = tree.where(undo, (before.x, before.residual_norm), (x, norm))
        tolerance = self.budget.tolerance(self.b_norm, floor, stalled)
        broken = jnp.where(polishing, Status.RUNNING, verdict.breakdown(state, singular))
        status = first(
            (~finite, Status.NON_FINITE),
            (norm <= tolerance, Status.CONVERGED),
            (broken != Status.RUNNING, broken),
            (claimed.iterations >= self.maxiter, Status.MAX_ITERATIONS),
            (stalled, Status.STAGNATED),
        )
        at_floor = norm <= jnp.clip(16 * floor, verdict.LOOSEST_DEFAULT_RTOL * self.b_norm, self.b_norm / 2)
        return claimed._replace(
            x=tree.nan_where((status == Status.NON_FINITE) & (claimed.iterations == 0), x),
            r=r,
            residual_norm=norm,
            tolerance=tolerance,
            floor=floor,
            flat=jnp.where(flat, self.epsilon * before.flat, before.flat),
            status=status,
            accurate=(status == Status.CONVERGED)
            | ((status == Status.STAGNATED) & (polishing | ~singular) & at_floor),
            unchecked=jnp.bool_(False),
            suspended=self._suspended(before, state, r, norm, reached) if self.resumes else None,
        )

    def _suspended(
        self, before: _Round, state: State, r: PyTree, norm: jax.Array, reached: jax.Array
    ) -> State:
        """Return the recurrence for the next round. Its direction is sound if it suits the true `r`."""
        drift = self.system.space.norm(tree.axpy(-power_of_two(before.residual_norm), state.r, r))
        sound = state.sound & reached & (drift <= _MOST_DRIFT * norm) & ~before.unchecked
        return _rescaled(state._replace(sound=sound), power_of_two(before.residual_norm) / power_of_two(norm))

    def _info(self, now: _Round) -> LinearInfo:
        info = LinearInfo._of(
            now.status,
            iterations=now.iterations,
            tolerance=now.tolerance,
            residual_norm=now.residual_norm,
            null_space_norm=self.removed,
        )
        return self.describe(info)


def _is_polishing(now: _Round) -> jax.Array:
    """Tell whether a round starts so near the rounding floor that it is worth only a limited effort."""
    return (now.iterations > 0) & (now.residual_norm <= 16 * now.floor)


def _rescaled(state: State, factor: jax.Array) -> State:
    """Return the direction and its scalars for a residual `factor` times as large."""
    factor = factor.astype(state.rr.dtype)
    rz, rz_old, pp = tree.scale(factor**2, (state.rz, state.rz_old, state.pp))
    return state._replace(p=tree.scale(factor, state.p), rz=rz, rz_old=rz_old, pp=pp)
