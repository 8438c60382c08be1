"""Conjugate gradients for `A x = b`, with `A` positive definite (Hestenes and Stiefel, 1952).

`CG.step` is Algorithm 5.3 of Nocedal and Wright, *Numerical Optimization*, with `z` for their `y` and the
residual `r = b - A x`. It begins with the direction because XLA can then update `p` in place.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import basis, tree
from jaxcg.core.arguments import known_at_most, public_solver
from jaxcg.core.controls import controls, default_maxiter, launch
from jaxcg.core.info import Status, select_status
from jaxcg.core.loop import LONGEST_HISTORY, Callback, HistoryOption
from jaxcg.core.space import power_of_two, ratio
from jaxcg.core.struct import PyTree, Scalar, pytree, static
from jaxcg.linear._solve.deflation import Recycler, Stretches, deflated
from jaxcg.linear._solve.identity_rows import with_boundary
from jaxcg.linear._solve.implicit import solution
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.many_leaves import packed_solution
from jaxcg.linear._solve.mask import free_part, on_free_unknowns, with_held_values
from jaxcg.linear._solve.problem import Outcome, Problem
from jaxcg.linear._solve.recurrence import Breakdown, Recurrence, Start
from jaxcg.linear._solve.spectrum import Coefficients
from jaxcg.linear._solve.system import Inner, Inputs, System

# A curvature within this many roundings of zero is taken for zero. Its inner product rounds more than once.
_CURVATURE_ROUNDINGS = 8
# A direction is kept if the residual that it was made for has drifted by at most this share of the true one.
_MOST_DRIFT = 0.1


class State(NamedTuple):
    """The vectors and their inner products. `p`, and the scalars after `rz_old`, are the last step's."""

    x: PyTree
    r: PyTree
    z: PyTree  # M r, or None where computing it again is cheaper than storing it
    p: PyTree
    rr: jax.Array
    rz: jax.Array
    rz_old: jax.Array
    pp: jax.Array  # ⟨p, M⁻¹ p⟩, which follows from the other scalars
    pAp: jax.Array
    alpha: jax.Array
    beta: jax.Array
    largest_eigenvalue: jax.Array  # the largest 1 / alpha so far, which bounds it from below
    broken_down: jax.Array
    iterations: jax.Array
    ahead: Any = None  # for `SingleReductionCG`


class Memory(NamedTuple):
    """What one cycle of refinement leaves for the next."""

    curvature_tolerance: Any  # relative to the largest eigenvalue
    last: State | None = None  # in low precision: the state to resume, and its scale
    scale: Any = None


@pytree
class CG(Recurrence):
    """The recurrence. `⟨r, r⟩` and `⟨r, z⟩` are taken together, so a step has two reductions.

    With `lazy`, `M` is applied at the start of a step and not at its end. That takes a third reduction, but a
    costly `M` is compiled only once, and is not applied to the last residual.
    """

    lazy: bool = static(default=False)

    resumes = may_be_scaled = True

    def init(self, system: System, r: PyTree, start: Start) -> State:
        state = initial_state(system, r) if self.lazy else precondition(system, initial_state(system, r))
        return state if start.memory.last is None else _resumed(system, state, start)

    def step(self, system: System, start: Start, state: State) -> State:
        state = update_direction(system, precondition(system, state) if self.lazy else state)
        Ap = system.apply(state.p)
        state = check_curvature(state, system.space.dot(state.p, Ap), start.memory.curvature_tolerance)
        state = update_iterate(system, state, step_length(state), Ap)
        return state if self.lazy else precondition(system, state)

    def flat_direction(self, state: State) -> tuple[jax.Array, PyTree]:
        return state.broken_down & (state.rz > 0) & (state.pAp >= 0) & (state.pAp < jnp.inf), state.p

    def breakdown(self, state: State, random_curvature: jax.Array) -> Breakdown:
        # `A` is singular if the curvature along a flat direction is within its own rounding error. A larger
        # one shows only that `A` is badly scaled, and an error that underflows shows nothing.
        epsilon = tree.epsilon(state.r)
        rounding_error = _CURVATURE_ROUNDINGS * epsilon * random_curvature.astype(state.pAp.dtype)
        is_measurable = rounding_error > jnp.finfo(rounding_error.dtype).tiny / epsilon
        singular = self.flat_direction(state)[0] & (state.pAp <= rounding_error) & is_measurable
        # A curvature that is negative only by rounding also points to a singular `A`.
        is_within_rounding = (
            -state.pAp <= _CURVATURE_ROUNDINGS * epsilon * state.largest_eigenvalue * state.pp
        )
        may_have_diverged = singular | (state.broken_down & (state.pAp < 0) & is_within_rounding)
        return Breakdown(breakdown_status(state, singular), singular, may_have_diverged)

    def first_memory(self, system: System, b: PyTree) -> Memory:
        tolerance = jnp.asarray(tree.epsilon(b), tree.scalar_dtype(b))
        if system.working_dtype is None or not self.resumes:
            return Memory(tolerance)
        return Memory(tolerance, initial_state(system, b), jnp.ones((), jax.dtypes.canonicalize_dtype(float)))

    def memory(self, start: Start, state: State) -> Memory:
        tolerance = start.memory.curvature_tolerance
        # After a flat direction, the next cycle accepts a smaller curvature.
        tolerance = jnp.where(self.flat_direction(state)[0], tree.epsilon(state.r) * tolerance, tolerance)
        return (
            Memory(tolerance)
            if start.memory.last is None
            else Memory(tolerance, state, start.scale.astype(float))
        )


def update_direction(system: System, state: State) -> State:
    """`p = z + β p` with `β = ⟨r, z⟩ / ⟨r, z⟩_old`, which is conjugate to all directions before it."""
    z = system.precondition(state.r) if state.z is None else state.z
    beta = system.space.ratio(state.rz, state.rz_old)
    return state._replace(
        p=system.space.axpy(beta, state.p, z), pp=state.rz + beta * beta * state.pp, beta=beta
    )


def check_curvature(state: State, pAp: jax.Array, tolerance: Scalar = 0.0) -> State:
    """Break down unless the curvature along `p` exceeds `tolerance` times the largest seen so far."""
    positive = (state.rz > 0) & (pAp > tolerance * state.largest_eigenvalue * state.pp) & (pAp < jnp.inf)
    # `1 / α` estimates an eigenvalue. `pAp / pp` would stay tiny if `b` lay mostly in a null space.
    largest = jnp.maximum(state.largest_eigenvalue, ratio(pAp, state.rz))
    iterations = state.iterations + positive.astype(jnp.int32)
    return state._replace(pAp=pAp, largest_eigenvalue=largest, broken_down=~positive, iterations=iterations)


def step_length(state: State) -> jax.Array:
    """`α = ⟨r, z⟩ / ⟨p, A p⟩`, or 0 after a breakdown."""
    return jnp.where(state.broken_down, 0, ratio(state.rz, state.pAp))


def update_iterate(system: System, state: State, alpha: jax.Array, Ap: PyTree) -> State:
    """`x = x + α p` and `r = r - α A p`."""
    space, r = system.space, system.project(system.space.axpy(-alpha, Ap, state.r))
    return state._replace(
        x=space.axpy(alpha, state.p, state.x), r=r, rr=system.residual_dot(r, r), alpha=alpha
    )


def precondition(system: System, state: State) -> State:
    """`z = M r`."""
    z = system.precondition(state.r)
    rz = state.rr if system.rr_equals_rz else system.space.dot(state.r, z)
    return state._replace(z=None if state.z is None else z, rz=rz, rz_old=state.rz)


def initial_state(system: System, r: PyTree) -> State:
    """Return the state at `x = 0`, before `M` is applied."""
    rr = system.residual_dot(r, r)
    zero, origin = jnp.zeros_like(rr), tree.zeros_like(r)
    is_entrywise = system.M is None or (getattr(system.M, "_entrywise", False) and system.null is None)
    return State(
        x=origin,
        r=r,
        z=None if is_entrywise else origin,
        p=origin,
        rr=rr,
        rz=zero + jnp.inf,  # This becomes `rz_old`, and makes the first β zero.
        rz_old=zero,
        pp=zero,
        pAp=zero + 1,  # Any positive number: no curvature has been refused.
        alpha=zero,
        beta=zero,
        largest_eigenvalue=zero,
        broken_down=jnp.bool_(False),
        iterations=jnp.int32(0),
    )


def breakdown_status(state: State, singular: jax.Array | bool = False) -> jax.Array:
    """Return the status for a refused step, or `RUNNING` if there was none or a restart may cure it."""
    # With a residual of exactly zero there is nothing left to do, and nothing is wrong.
    refused = state.broken_down & (state.rr != 0)
    # Later in a cycle, an inner product of zero may be only an underflow, which a restart cures.
    is_first_step = state.iterations == 0
    bad_M = (state.rz < 0) | ((state.rz == 0) & is_first_step)
    bad_A = (state.pAp < 0) | ((state.pAp == 0) & (is_first_step | singular))
    return select_status(
        (state.broken_down & ~(jnp.isfinite(state.pAp) & jnp.isfinite(state.rz)), Status.NON_FINITE),
        (refused & bad_M, Status.BAD_PRECONDITIONER),
        (refused & bad_A, Status.NOT_POSITIVE_DEFINITE),
        (singular, Status.STAGNATED),
    )


def _resumed(system: System, fresh: State, start: Start) -> State:
    """Go on with the last cycle's direction, if it suits the true residual (van der Vorst and Ye, 2000)."""
    last, factor = start.memory.last, (start.memory.scale / start.scale.astype(float)).astype(fresh.rr.dtype)
    drift = system.space.norm(tree.axpy(-factor, last.r, fresh.r))
    suits = ~last.broken_down & (last.iterations > 0) & (drift <= _MOST_DRIFT * jnp.sqrt(fresh.rr))
    rz, rz_old, pp = tree.scale(factor**2, (last.rz, last.rz_old, last.pp))
    kept = dict(p=tree.scale(factor, last.p), largest_eigenvalue=last.largest_eigenvalue)
    return tree.where(suits, fresh._replace(rz=rz, rz_old=rz_old, pp=pp, **kept), fresh)


class _Ahead(NamedTuple):
    """The next direction, `s = A p`, and what the ⟨r, z⟩ after that step can be predicted from."""

    p: PyTree
    pp: jax.Array
    beta: jax.Array
    s: PyTree
    Ms: PyTree
    ps: jax.Array
    rMs: jax.Array
    sMs: jax.Array  # over `scale`: it holds `A` twice, and could overflow
    scale: jax.Array


@pytree
class SingleReductionCG(CG):
    """The same iterates with one reduction: β is predicted, then recomputed (Chen and Carson, 2020)."""

    resumes = False

    def init(self, system: System, r: PyTree, start: Start) -> State:
        state = precondition(system, initial_state(system, r))
        # If XLA sees that the first beta is zero times ⟨r, z⟩, it squares ⟨r, z⟩ alone, which may overflow.
        return _look_ahead(system, state._replace(rz_old=lax.optimization_barrier(state.rz_old)))

    def step(self, system: System, start: Start, state: State) -> State:
        ahead = state.ahead
        state = state._replace(p=ahead.p, pp=ahead.pp, beta=ahead.beta)
        state = check_curvature(state, ahead.ps, start.memory.curvature_tolerance)
        state = update_iterate(system, state, alpha := step_length(state), ahead.s)
        z = None if state.z is None else tree.axpy(-alpha, ahead.Ms, state.z)
        rz = abs(state.rz - 2 * alpha * ahead.rMs + (alpha * ahead.scale) * (alpha * ahead.sMs))
        return _look_ahead(system, state._replace(z=z, rz=rz, rz_old=state.rz), ahead.scale)


def _look_ahead(system: System, state: State, scale: jax.Array | None = None) -> State:
    turned = update_direction(system, state)
    z = system.precondition(state.r) if state.z is None else state.z
    s = system.project(system.apply(turned.p))
    Ms = system.precondition(s)
    if scale is None:
        scale = power_of_two(ratio(system.space.max_abs(Ms), system.space.max_abs(turned.p)))
    pairs = [(turned.p, s), (state.r, Ms), (tree.scale(1 / scale, s), Ms), (state.r, z), (state.r, state.r)]
    ps, rMs, sMs, *squares = system.space.dots(*pairs[: 4 if system.rr_equals_rz else 5])
    ahead = _Ahead(turned.p, turned.pp, turned.beta, s, Ms, ps, rMs, sMs, scale)
    return state._replace(rz=squares[0], rr=squares[-1], ahead=ahead)


def cg_for(system: System) -> CG:
    """Return the form of CG that suits the preconditioner."""
    return CG(lazy=system.has_costly_M)


@public_solver
def cg(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    mask: Any = None,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    maxiter: int | jax.Array | None = None,
    M: Any = None,
    inner: Inner | None = None,
    null_space: Sequence[PyTree] | None = None,
    deflate: Sequence[PyTree] | Recycler | None = None,
    spectrum: bool = False,
    single_reduction: bool = False,
    working_dtype: Any = None,
    history: HistoryOption = False,
    progress: bool = False,
    callback: Callback | None = None,
    check: bool = False,
    axis_name: Hashable | None = None,
    derivative_rtol: Scalar | None = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, LinearInfo]:
    """Solve `A x = b` for a self-adjoint, positive definite `A`.

    Each iteration moves to `x + α p`, with `α = ⟨r, M r⟩ / ⟨p, A p⟩` and the residual `r = b - A x`. The next
    direction is `M r + β p`, where `β` is the new `⟨r, M r⟩` over the old.

    The solve converges when `‖b - A x‖ <= max(rtol ‖b‖, atol)` for the residual recomputed at `x`.
    Derivatives in `b` and in whatever `A` holds or closes over are those of `A⁻¹ b`, to any order.

    Args:
        A: A dense or sparse matrix, an operator, or a linear function of one pytree.
        b: The right-hand side: an array, or any pytree if `A` is a function.
        x0: The start. Zero by default.
        rtol: The relative tolerance, which is never loosened. The default is 1e-5, and is relaxed up to
            1e-2 if the precision cannot reach that. Without `inner`, the default also tests rows that are
            far smaller than others on their own scale.
        atol: The absolute tolerance.
        maxiter: The cap on iterations. Ten times the size by default.
        M: An approximate inverse of `A`, in any form that `A` may take; or the name of a preconditioner,
            such as `"auto"`.
        mask: True where an unknown may move: booleans that broadcast to `b`, or a pytree of them. The others
            keep their values in `x0`, in which `x` is differentiable, and their equations are dropped.
        inner: An inner product `inner(u, v)` in which `A` and `M` are self-adjoint. It also gives the norms.
        null_space: Vectors to project out of the system, not necessarily orthonormal.
        deflate: Vectors that roughly span the eigenvectors which slow the solve; or a `Recycler`.
        spectrum: Whether to estimate extreme eigenvalues and the error, in `info.spectrum`.
        single_reduction: Whether to spend more arithmetic on needing one all-reduce per iteration, not two.
        working_dtype: A lower precision for the iterations. The result and its residual keep the full one.
        history: True to record residual norms in `info.history`; `"iterates"` to record `x` as well.
        progress: Whether to show a progress bar.
        callback: Called on the host as `callback(x, info)` after each iteration.
        check: Whether to raise if the solve, or that of a derivative, fails.
        axis_name: The `shard_map` axis or axes that the vectors span. `A`, `M` and `inner` see one shard.
        derivative_rtol: The tolerance of a derivative's solve, `rtol` by default. It is relaxed if the
            precision cannot reach it.
        derivative_maxiter: Its cap. Ten times the size by default, whatever `maxiter` is. Reaching a cap that
            you set is no failure, and gives an approximate derivative.

    Returns:
        `x`, with the structure and sharding of `b`, and a `LinearInfo`.

    Examples:
        >>> x, info = jaxcg.cg([[4, 1], [1, 3]], [1, 2])
        >>> print(jnp.round(11 * x), info.converged, info.iterations)
        [1. 7.] True 2

    Reference:
        Hestenes and Stiefel (1952), Methods of conjugate gradients for solving linear systems.
    """
    if mask is not None and null_space is not None:
        raise ValueError(
            "`mask` cannot go with `null_space`, since holding unknowns changes the null space. Leave "
            "`null_space` out, and hold one unknown in each part of the system that is free to float."
        )
    inputs = Inputs(A, b).masked(mask, x0)
    system = inputs.system(M, inner, axis_name, _working_dtype(working_dtype, deflate))
    size = system.space.size(inputs.b)
    options = controls(
        size, rtol, atol, maxiter, history, progress, callback, derivative_rtol, derivative_maxiter
    )
    recurrence = SingleReductionCG() if single_reduction else cg_for(system) if deflate is None else CG()
    problem = _Problem.of(recurrence, system, inputs, x0, options)
    cap = problem.budget.maxiter if isinstance(problem.budget.maxiter, int) else default_maxiter(size)
    steps = (cap + 1 if known_at_most(cap + 1, LONGEST_HISTORY) else LONGEST_HISTORY) if spectrum else 0
    if isinstance(deflate, Recycler):
        inputs.vector(basis.pick(deflate.vectors, 0), "deflate.vectors[0]")
        deflate = dataclasses.replace(deflate, vectors=inputs.flattened(deflate.vectors))
    else:
        deflate = inputs.vectors(deflate, "deflate")
    x, info = launch(
        _cg, problem, inputs.vectors(null_space, "null_space"), deflate, check=check, lanczos_steps=steps
    )
    if info.recycler is not None:
        recycler = dataclasses.replace(
            info.recycler, vectors=inputs.restore(info.recycler.vectors, leading=1)
        )
        info = dataclasses.replace(info, recycler=recycler)
    return inputs.restore(x), info


def _working_dtype(dtype: Any, deflate: Any) -> np.dtype | None:
    if dtype is None:
        return None
    if not jnp.issubdtype(dtype, np.inexact):
        raise TypeError(
            f"`working_dtype` must be a floating-point dtype such as `jnp.float32`, but is {dtype}."
        )
    if deflate is not None:
        raise ValueError(
            "`deflate` needs full precision to keep its vectors conjugate. Leave `working_dtype` out."
        )
    return np.dtype(jnp.finfo(dtype).dtype)


@pytree
class _Problem(Problem):
    tests_symmetry = True

    def finish(self, x: PyTree, outcome: Outcome) -> tuple[PyTree, Outcome]:
        if "spectrum" not in outcome.monitors:
            return x, outcome
        spectrum = outcome.monitors["spectrum"].spectrum(self.system, self.residual(x))
        return x, outcome._replace(info=dataclasses.replace(outcome.info, spectrum=spectrum))


def _cg(
    problem: Problem, null: PyTree, deflate: PyTree | Recycler, lanczos_steps: int
) -> tuple[PyTree, LinearInfo]:
    whole, like = problem.typed()
    # A null space and deflation are given for the whole matrix.
    problem = on_free_unknowns(with_boundary(whole) if null is None and deflate is None else whole)
    b = whole.b
    system = plain = problem.system.with_null_space(null, b)
    monitors: dict[str, Any] = {}
    if isinstance(deflate, Recycler):
        system = deflated(plain, free_part(whole.mask, deflate.vectors), b)
        monitors["recycler"] = Stretches.empty(deflate, b, system.space.size(b))
    elif deflate is not None:
        system = deflated(plain, free_part(whole.mask, deflate), b)
    if lanczos_steps:
        monitors["spectrum"] = Coefficients.empty(lanczos_steps, tree.scalar_dtype(b))
    solve = packed_solution if deflate is None else solution
    x, outcome = solve(dataclasses.replace(problem, system=system, monitors=monitors))
    x, info = with_held_values(whole, x, outcome.info)
    if isinstance(deflate, Recycler):
        recycler = outcome.monitors["recycler"].recycled(
            *lax.stop_gradient((plain, deflate)), info.iterations
        )
        info = dataclasses.replace(info, recycler=recycler)
    return tree.cast(x, like), info
