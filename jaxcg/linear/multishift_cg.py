"""Multi-shift CG for `(A + shift I) x = b`: one sequence of products serves every shift."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import basis, tree
from jaxcg.core.arguments import public_solver
from jaxcg.core.check import launch
from jaxcg.core.compilation import compiled
from jaxcg.core.loop import Callback, HistoryOption
from jaxcg.core.space import power_of_two
from jaxcg.core.struct import PyTree, Scalar
from jaxcg.linear import recurrence
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.many_systems import Shared, shifted, solve_together
from jaxcg.linear._solve.system import System
from jaxcg.linear.controls import controls
from jaxcg.linear.inputs import Inner, Inputs, as_array, promoted
from jaxcg.linear.problem import Problem
from jaxcg.linear.shifts import Shifts


@public_solver
def multishift_cg(
    A: Any,
    b: PyTree,
    shifts: Any,
    *,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    maxiter: int | jax.Array | None = None,
    inner: Inner | None = None,
    history: HistoryOption = False,
    progress: bool = False,
    callback: Callback | None = None,
    check: bool = False,
    axis_name: Hashable | None = None,
    derivative_rtol: Scalar | None = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, LinearInfo]:
    """Solve `(A + shifts[i] I) X[i] = b` for all shifts, with the products of the hardest alone.

    The options are those of `jaxcg.cg`. There is no `x0` and no `M`: either would give each shift a Krylov
    space of its own. `X` is differentiable in `shifts` too.

    Args:
        A: As for `cg`. It need be positive definite only once shifted.
        b: The right-hand side.
        shifts: A vector of real numbers, in any order.

    Returns:
        `X`, with a first axis for the shifts on each leaf, and a `LinearInfo` with one entry per shift in
        every field but `iterations`.

    Examples:
        >>> X, info = jaxcg.multishift_cg(jnp.diag(jnp.array([1.0, 3.0])), jnp.ones(2), [1.0, 7.0])
        >>> print(jnp.round(40 * X[1]), info.converged)
        [5. 4.] [ True  True]
    """
    inputs, shifts = Inputs(A, b), as_array(shifts, "shifts")
    if shifts.ndim != 1 or not shifts.size or jnp.iscomplexobj(shifts):
        raise ValueError(
            f"`shifts` must be a vector of one or more real numbers, but has dtype {shifts.dtype} "
            f"and shape {shifts.shape}."
        )
    system = inputs.system(None, inner, axis_name)
    shared = controls(
        system.space.size(inputs.b),
        (rtol, atol, maxiter),
        (history, progress, callback),
        (derivative_rtol, derivative_maxiter),
    )
    problem = Problem(system, inputs.b, None, **shared)
    X, info = launch(_multishift_cg, problem, shifts, check=check)
    return inputs.restore(X, leading=1), info


@compiled
def _multishift_cg(problem: Problem, shifts: jax.Array, check: bool) -> tuple[PyTree, LinearInfo]:
    like = promoted(problem.system.A, problem.b)
    problem = problem.typed(like, check)
    family = dataclasses.replace(problem, b=jax.tree.map(lambda a: lax.broadcast(a, shifts.shape), problem.b))
    shifts = shifts.astype(tree.scalar_dtype(like))
    return solve_together(family, shifts, Shared(_start, _step), lambda X: tree.cast(X, like))


class _State(NamedTuple):
    X: PyTree
    P: PyTree
    seed: recurrence.State  # of the smallest shift, which converges last
    smallest: jax.Array
    shifts: Shifts
    unit: jax.Array

    @property
    def norms(self) -> jax.Array:
        return self.unit * jnp.sqrt(self.seed.rr) * self.shifts.zeta

    @property
    def sound(self) -> jax.Array:
        return self.seed.sound

    @property
    def iterations(self) -> jax.Array:
        return self.seed.iterations


def _start(system: System, B: PyTree, shifts: jax.Array) -> _State:
    b = basis.pick(B, 0)
    unit = power_of_two(system.space.norm(b))
    smallest = jnp.min(jnp.where(jnp.isfinite(shifts), shifts, jnp.inf))
    seed, zeros = recurrence.start(system, tree.scale(1 / unit, b)), tree.zeros_like(B)
    return _State(zeros, zeros, seed, smallest, Shifts.start(shifts - smallest), unit)


def _step(system: System, state: _State) -> _State:
    seed = recurrence.step(shifted(system, state.smallest), state.seed, tree.epsilon(state.X))
    shifts = state.shifts.following(seed)

    def move(
        x: PyTree, p: PyTree, zeta: jax.Array, alpha: jax.Array, beta: jax.Array
    ) -> tuple[PyTree, PyTree]:
        p = tree.axpy(beta, p, tree.scale(zeta, state.seed.r))
        return tree.axpy(state.unit, tree.scale(alpha, p), x), p

    X, P = jax.vmap(move)(state.X, state.P, state.shifts.zeta, shifts.alpha, shifts.beta)
    return state._replace(X=X, P=P, seed=seed, shifts=shifts)
