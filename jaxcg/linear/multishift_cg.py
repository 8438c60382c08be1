"""Multi-shift CG for `(A + shift I) x = b`, by one sequence of products (Jegerlehner, 1996).

All shifts have the same Krylov space, so each shifted residual is a multiple `zeta` of the unshifted one.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import basis, tree
from jaxcg.core.arguments import public_solver
from jaxcg.core.controls import controls, launch
from jaxcg.core.loop import Callback, HistoryOption
from jaxcg.core.space import power_of_two, ratio
from jaxcg.core.struct import PyTree, Scalar
from jaxcg.core.transposition import refuse_transposition
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.many_systems import Shared, shifted, solve_together
from jaxcg.linear._solve.problem import Problem
from jaxcg.linear._solve.recurrence import Start
from jaxcg.linear._solve.system import Inner, Inputs, System, as_array
from jaxcg.linear.cg import CG, Memory, State, initial_state, precondition


class Shifts(NamedTuple):
    """For each `t >= 0`: `zeta`, and the `alpha` and `beta` of the step that led to it."""

    t: jax.Array
    zeta: jax.Array
    alpha: jax.Array
    beta: jax.Array
    fall: jax.Array  # zeta over the one before
    carry: jax.Array

    @classmethod
    def start(cls, t: jax.Array) -> "Shifts":
        one, zero = jnp.ones_like(t), jnp.zeros_like(t)
        return cls(t, one, zero, zero, one, zero)

    def following(self, state: State) -> "Shifts":
        """Follow the step that led to `state`. No term is negative, so nothing cancels."""
        shift = self.t + state.beta * self.carry
        fall = ratio(jnp.ones_like(shift), 1 + state.alpha * shift)
        return Shifts(
            self.t, self.zeta * fall, state.alpha * fall, state.beta * self.fall**2, fall, shift * fall
        )


class _State(NamedTuple):
    X: PyTree
    P: PyTree
    seed: State  # of the smallest shift, which converges last
    smallest: jax.Array
    shifts: Shifts
    scale: jax.Array

    @property
    def norms(self) -> jax.Array:
        return self.scale * jnp.sqrt(self.seed.rr) * self.shifts.zeta

    @property
    def broken_down(self) -> jax.Array:
        return self.seed.broken_down

    @property
    def iterations(self) -> jax.Array:
        return self.seed.iterations


def _init(system: System, B: PyTree, shifts: jax.Array) -> _State:
    b = basis.pick(B, 0)
    scale = power_of_two(system.space.norm(b))
    smallest = jnp.min(jnp.where(jnp.isfinite(shifts), shifts, jnp.inf))
    seed, zeros = precondition(system, initial_state(system, tree.scale(1 / scale, b))), tree.zeros_like(B)
    return _State(zeros, zeros, seed, smallest, Shifts.start(shifts - smallest), scale)


def _step(system: System, state: _State) -> _State:
    seed = CG().step(
        shifted(system, state.smallest), Start(None, state.scale, Memory(tree.epsilon(state.X))), state.seed
    )
    shifts = state.shifts.following(seed)

    def move(
        x: PyTree, p: PyTree, zeta: jax.Array, alpha: jax.Array, beta: jax.Array
    ) -> tuple[PyTree, PyTree]:
        p = tree.axpy(beta, p, tree.scale(zeta, state.seed.r))
        return tree.axpy(state.scale, tree.scale(alpha, p), x), p

    X, P = jax.vmap(move)(state.X, state.P, state.shifts.zeta, shifts.alpha, shifts.beta)
    return state._replace(X=X, P=P, seed=seed, shifts=shifts)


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

    Reference:
        Jegerlehner (1996), Krylov space solvers for shifted linear systems.
    """
    inputs, shifts = Inputs(A, b), as_array(shifts, "shifts")
    if shifts.ndim != 1 or not shifts.size or jnp.iscomplexobj(shifts):
        raise ValueError(
            f"`shifts` must be a vector of one or more real numbers, but has dtype {shifts.dtype} "
            f"and shape {shifts.shape}."
        )
    system = inputs.system(None, inner, axis_name)
    size = system.space.size(inputs.b)
    options = controls(
        size, rtol, atol, maxiter, history, progress, callback, derivative_rtol, derivative_maxiter
    )
    problem = Problem(CG(), system, inputs.b, **options)
    X, info = launch(_multishift_cg, problem, shifts, check=check)
    return inputs.restore(X, leading=1), info


def _multishift_cg(problem: Problem, shifts: jax.Array) -> tuple[PyTree, LinearInfo]:
    problem, like = problem.typed()
    family = dataclasses.replace(problem, b=jax.tree.map(lambda a: lax.broadcast(a, shifts.shape), problem.b))
    shifts = shifts.astype(tree.scalar_dtype(like))
    X, info = solve_together(family, shifts, Shared(_init, _step), lambda X: tree.cast(X, like))
    return refuse_transposition(X, "multishift_cg"), info
