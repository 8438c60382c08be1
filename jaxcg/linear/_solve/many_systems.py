"""Several systems that share one sequence of products, and are then each checked alone.

The shared iterations only give a good start. The problem's own recurrence then finishes any system that
rounding or a breakdown has left unsolved, and gives each system its status and derivative.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import basis, control_flow, tree
from jaxcg.core.arguments import LARGEST_COUNT, at_most
from jaxcg.core.info import Status, enforce
from jaxcg.core.loop import Observer, Watch
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.convergence import EPSILONS_OF_START
from jaxcg.linear._solve.implicit import as_solution
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.problem import Problem
from jaxcg.linear._solve.refinement import refine
from jaxcg.linear._solve.row_scaling import RowScaling
from jaxcg.linear._solve.system import Map, System


@pytree
class Shifted:
    """`A + shift I`."""

    A: Map
    shift: jax.Array

    def __call__(self, v: PyTree) -> PyTree:
        return tree.axpy(self.shift, v, tree.cast(self.A(v), v))


def shifted(system: System, shift: jax.Array | None) -> System:
    """Return the system of `A + shift I`."""
    return system if shift is None else dataclasses.replace(system, A=Shifted(system.A, shift))


class Shared(NamedTuple):
    """A recurrence that solves for the corrections of all systems, from their residuals.

    Its state has `X` and `norms` (stacked, in the caller's scale), `broken_down` and `iterations`.
    """

    init: Callable[[System, PyTree, Any], Any]
    step: Callable[[System, Any], Any]


def solve_together(
    family: Problem,
    shifts: jax.Array | None,
    shared: Shared,
    present: Callable[[PyTree], PyTree] = lambda X: X,
) -> tuple[PyTree, LinearInfo]:
    """Solve the systems stacked along the first axis of `family.b`, `family.x0` and `shifts`.

    `present` arranges stacked iterates for the caller.
    """

    def differentiable(shift: Any, b: PyTree, x: PyTree, accurate: jax.Array) -> PyTree:
        return as_solution(_member(family, shift, b, None), x, accurate)

    X, accurate, info = _solve(*lax.stop_gradient((family, shifts)), shared, present)
    X, info = enforce(X, info) if family.check else (X, info)
    return present(jax.vmap(differentiable)(shifts, family.b, X, accurate)), info


def _member(family: Problem, shift: Any, b: PyTree, x0: PyTree) -> Problem:
    return dataclasses.replace(family, system=shifted(family.system, shift), b=b, x0=x0, watch=Watch())


def _solve(
    family: Problem, shifts: Any, shared: Shared, present: Callable[[PyTree], PyTree]
) -> tuple[PyTree, jax.Array, LinearInfo]:
    system = family.system
    norms, project = jax.vmap(system.space.norm), jax.vmap(system.project)
    B = project(project(family.b))
    b_norms = norms(B)
    removed = None if system.null is None else norms(tree.sub(family.b, B))
    tolerance = family.budget.requested(b_norms)
    maxiter = family.budget.limit(size := system.space.size(basis.pick(B, 0)))

    def residuals(X: PyTree) -> PyTree:
        return project(tree.sub(B, jax.vmap(lambda shift, x: shifted(system, shift).apply(x))(shifts, X)))

    def describe(status: Status, iterations: jax.Array, residual_norm: jax.Array) -> LinearInfo:
        fields = dict(tolerance=tolerance, residual_norm=residual_norm, null_space_norm=removed)
        return LinearInfo._of(jnp.full(b_norms.shape, status), iterations=iterations, **fields)

    X0 = tree.zeros_like(B) if family.x0 is None else jax.vmap(tree.scale)(b_norms != 0, project(family.x0))
    R0 = B if family.x0 is None else residuals(X0)
    first_norms = norms(R0)
    # One NaN would spread to every system.
    state = shared.init(
        system, jax.vmap(tree.where)(jnp.isfinite(first_norms), R0, tree.zeros_like(R0)), shifts
    )
    targets = jnp.maximum(tolerance, EPSILONS_OF_START * tree.epsilon(B) * first_norms)
    # Only `refine` weighs unbalanced rows, and can scale them. The smallest shift leaves them least balanced.
    least = shifted(system, None if shifts is None else jnp.nanmin(shifts))
    weighed = family.budget.weighs_rows and system.space.inner is None
    unbalanced = RowScaling.of(least, basis.pick(B, 0)).unbalanced if weighed else jnp.bool_(False)
    allowed = jnp.where(
        unbalanced & (system.M is None), jnp.minimum(maxiter, at_most(size, LARGEST_COUNT)), maxiter
    )
    condition = lambda s: ~s.broken_down & jnp.any(s.norms > targets) & (s.iterations < allowed)
    report = lambda s: (present(tree.add(X0, s.X)), describe(Status.RUNNING, s.iterations, s.norms))
    observer = Observer(family.watch, B)
    log = observer.start(*report(state))
    state, log, _ = observer.iterate(condition, lambda s: shared.step(system, s), state, report, log)

    ran_away = state.broken_down & ~(state.norms <= first_norms)
    X = tree.rounded(jax.vmap(tree.where)(ran_away, X0, tree.add(X0, state.X)), family.storage)
    true_norms = norms(residuals(X))
    met = (true_norms <= tolerance) & jnp.isfinite(true_norms) & ~unbalanced

    def finish_alone() -> tuple[PyTree, jax.Array, LinearInfo]:
        rest = dataclasses.replace(
            family, budget=dataclasses.replace(family.budget, maxiter=maxiter - state.iterations)
        )
        solved, outcome = jax.vmap(lambda *member: refine(_member(rest, *member)))(shifts, family.b, X)
        longest = jnp.max(outcome.info.iterations, initial=0)
        return solved, outcome.accurate, dataclasses.replace(outcome.info, iterations=longest)

    done = (X, met, describe(Status.CONVERGED, jnp.int32(0), true_norms))
    X, accurate, info = control_flow.when(~jnp.all(met), finish_alone, done)
    iterations = state.iterations + info.iterations
    info = observer.finish(log, present(X), dataclasses.replace(info, iterations=state.iterations))
    return X, accurate, dataclasses.replace(info, iterations=iterations)
