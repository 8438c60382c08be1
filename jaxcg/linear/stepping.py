"""CG one iteration at a time, for loops that the caller drives."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.arguments import takes_host_values
from jaxcg.core.compilation import compiled
from jaxcg.core.space import power_of_two
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear import recurrence, verdict
from jaxcg.linear._solve.system import System
from jaxcg.linear.inputs import Inner, Inputs, promoted
from jaxcg.linear.variants import LAZY


@pytree
class LinearState:
    """Where CG stands.

    Attributes:
        x: The iterate.
        residual: `b - A x` as the recurrence has it. Rounding makes it drift from the true one.
        residual_norm: Its norm.
        direction: That of the last step; zero at the start.
        iterations: The number of steps taken.
        status: `RUNNING`, or the reason why `step` refuses to move. When to stop is for the caller to say.
    """

    x: PyTree
    residual: PyTree
    residual_norm: jax.Array
    direction: PyTree
    iterations: jax.Array
    status: jax.Array
    _rz: jax.Array  # the last step's ⟨r, M r⟩, over `power_of_two(residual_norm)` squared


@takes_host_values
def init(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    M: Any = None,
    inner: Inner | None = None,
    axis_name: Hashable | None = None,
) -> LinearState:
    """Return the state before the first iteration. The arguments are those of `jaxcg.cg`.

    Examples:
        >>> A = jnp.array([[4.0, 1.0], [1.0, 3.0]])
        >>> state = jaxcg.linear.init(A, jnp.array([1.0, 2.0]))
        >>> print(jaxcg.linear.step(A, state).x)
        [0.25 0.5 ]
    """
    inputs = Inputs(A, b)
    system = inputs.system(M, inner, axis_name)
    return _init(system, inputs.b, None if x0 is None else inputs.vector(x0, "x0"))


@takes_host_values
def step(
    A: Any,
    state: LinearState,
    *,
    M: Any = None,
    inner: Inner | None = None,
    axis_name: Hashable | None = None,
) -> LinearState:
    """Do one iteration, with the `A`, `M` and `inner` that `init` had. At the solution it stays put."""
    if not isinstance(state, LinearState):
        raise TypeError(f"`state` must come from `jaxcg.linear.init`, but is a {type(state).__name__}.")
    return _step(Inputs(A, state.x, "state.x").system(M, inner, axis_name), state)


@compiled
def _init(system: System, b: PyTree, x0: PyTree) -> LinearState:
    b = tree.widen(promoted(system.A, b))
    x = tree.zeros_like(b) if x0 is None else tree.cast(x0, b)
    r = tree.sub(b, system.apply(x))
    norm = system.space.norm(r)
    status = first((~jnp.isfinite(norm), Status.NON_FINITE))
    x = tree.nan_where(status == Status.NON_FINITE, x)
    return LinearState(x, r, norm, tree.zeros_like(r), jnp.int32(0), status, jnp.full_like(norm, jnp.inf))


@compiled
def _step(system: System, state: LinearState) -> LinearState:
    unit = power_of_two(state.residual_norm)
    r, p = tree.scale(1 / unit, (state.residual, state.direction))
    core, _ = LAZY.step(system, recurrence.blank(system, r)._replace(p=p, rz=state._rz), None, 0.0)
    norm = unit * jnp.sqrt(core.rr)
    moved = LinearState(
        x=tree.axpy(unit, core.x, state.x),
        residual=tree.scale(unit, core.r),
        residual_norm=norm,
        direction=tree.scale(unit, core.p),
        iterations=state.iterations + 1,
        status=state.status,
        _rz=core.rz * (unit / power_of_two(norm)) ** 2,
    )
    # Steps taken long past the solution shrink the residual until it underflows.
    limits = jnp.finfo(norm.dtype)
    spent = state.residual_norm < limits.tiny / limits.eps
    status = first((spent, state.status), otherwise=verdict.breakdown(core))
    return tree.where(core.sound & ~spent, moved, dataclasses.replace(state, status=status))
