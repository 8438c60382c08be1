"""CG one iteration at a time, for loops that the caller drives."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.arguments import takes_host_values
from jaxcg.core.info import Status, select_status
from jaxcg.core.space import power_of_two
from jaxcg.core.staging import compiled
from jaxcg.core.stand_ins import replace_classes, returns_classes
from jaxcg.core.struct import PyTree, exportable, pytree
from jaxcg.linear._solve.recurrence import Start
from jaxcg.linear._solve.system import Inner, Inputs, System, promoted
from jaxcg.linear.cg import CG, Memory, breakdown_status, initial_state


@exportable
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
@returns_classes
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
    return _init(system, inputs.b, inputs.start(x0))


@takes_host_values
@returns_classes
def step(
    A: Any,
    state: LinearState,
    *,
    M: Any = None,
    inner: Inner | None = None,
    axis_name: Hashable | None = None,
) -> LinearState:
    """Do one iteration, with the `A`, `M` and `inner` that `init` had. At the solution it returns the state
    unchanged.

    Examples:
        >>> A = np.diag([2.0, 2.0])
        >>> print(jaxcg.linear.step(A, jaxcg.linear.init(A, np.ones(2))).x)
        [0.5 0.5]
    """
    if not isinstance(state, LinearState):
        raise TypeError(f"`state` must come from `jaxcg.linear.init`, but is a {type(state).__name__}.")
    state = replace_classes(state)
    return _step(Inputs(A, state.x, "state.x").system(M, inner, axis_name), state)


@compiled
def _init(system: System, b: PyTree, x0: PyTree) -> LinearState:
    b = tree.widen(promoted(system.A, b))
    x = tree.zeros_like(b) if x0 is None else tree.cast(x0, b)
    r = tree.sub(b, system.apply(x))
    norm = system.space.norm(r)
    status = select_status((~jnp.isfinite(norm), Status.NON_FINITE))
    x = tree.nan_where(status == Status.NON_FINITE, x)
    return LinearState(x, r, norm, tree.zeros_like(r), jnp.int32(0), status, jnp.full_like(norm, jnp.inf))


@compiled
def _step(system: System, state: LinearState) -> LinearState:
    scale = power_of_two(state.residual_norm)
    r, p = tree.scale(1 / scale, (state.residual, state.direction))
    core = CG(lazy=True).step(
        system, Start(None, scale, Memory(0.0)), initial_state(system, r)._replace(p=p, rz=state._rz)
    )
    norm = scale * jnp.sqrt(core.rr)
    moved = LinearState(
        x=tree.axpy(scale, core.x, state.x),
        residual=tree.scale(scale, core.r),
        residual_norm=norm,
        direction=tree.scale(scale, core.p),
        iterations=state.iterations + 1,
        status=state.status,
        _rz=core.rz * (scale / power_of_two(norm)) ** 2,
    )
    # Steps taken long past the solution shrink the residual until it underflows.
    limits = jnp.finfo(norm.dtype)
    spent = state.residual_norm < limits.tiny / limits.eps
    status = select_status((spent, state.status), otherwise=breakdown_status(core))
    return tree.where(core.broken_down | spent, dataclasses.replace(state, status=status), moved)
