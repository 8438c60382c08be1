"""`root`: Newton's method for a system of equations `F(x) = 0` (Kelley, 2003).

An iteration solves `J s = -F`, shortens `s` until the residual falls, and tests the new point. The linear
solve is inexact, by a Krylov method on products with the Jacobian (`_root/krylov.py`). For a few unknowns the
Jacobian is formed instead (`_root/dogleg.py`).
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, flat, tree
from jaxcg.core.arguments import known_at_most, positive_count, public_solver
from jaxcg.core.controls import DEFAULT_RTOL, Budget, Controlled, controls, launch
from jaxcg.core.derivatives import implicit, perturbed
from jaxcg.core.info import Status, as_status, enforce, select_status
from jaxcg.core.loop import Callback, HistoryOption, Observer, Watch
from jaxcg.core.space import ratio
from jaxcg.core.struct import PyTree, Scalar, pytree, static
from jaxcg.linear._solve.system import System
from jaxcg.nonlinear._root.dogleg import Dogleg
from jaxcg.nonlinear._root.equations import Equations
from jaxcg.nonlinear._root.info import RootInfo
from jaxcg.nonlinear._root.inverse import solve_with_jacobian
from jaxcg.nonlinear._root.krylov import Krylov
from jaxcg.nonlinear._root.model import Model
from jaxcg.nonlinear._root.stopping import Attempt, Tolerances, Verdict, judge
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.nonlinear._run.refreshing import Upkeep, automatic, is_auto, refreshable, refreshed
from jaxcg.nonlinear._run.tangent import root_tangent
from jaxcg.operators.derivative import Derivative
from jaxcg.preconditioners._resolve import fitted

# At a multiple root the error only falls by a fixed factor in each step, which takes about a hundred.
DEFAULT_MAXITER = 200
# Up to this many real unknowns, forming the Jacobian costs about as much as a Krylov solve.
_MOST_FORMED = 100
# A linear solve leaves at most this share of the residual. Nearer the root it leaves `0.9 q²`, where the last
# step left the share `q` (Eisenstat and Walker, 1996).
_LOOSEST_FORCING, _FORCING_FACTOR = 0.1, 0.9
# A step is accepted if it gains this share of what the linear model predicts. Below the second share the
# radius shrinks, and above the third it grows. These are MINPACK's.
_ACCEPTED, _POOR, _GOOD = 1e-4, 0.1, 0.5
# Halving this often shortens a step from 1 to the rounding error of float64.
_MOST_TRIALS = 53
# The run has stagnated after this many steps in a row that each gain less than this share of the residual.
_MOST_SLOW_STEPS, _SLOW = 15, 1e-3
# The default tolerance of a derivative's solve in float64.
_DERIVATIVE_RTOL = 1e-10


@public_solver
def root(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    mask: Any = None,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    maxiter: int | jax.Array | None = None,
    M: Any = None,
    refresh: bool = False,
    has_aux: bool = False,
    inner_maxiter: int | jax.Array | None = None,
    history: HistoryOption = False,
    progress: bool = False,
    callback: Callback | None = None,
    check: bool = False,
    axis_name: Hashable | None = None,
    derivative_rtol: Scalar | None = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, RootInfo]:
    """Solve the equations `fun(x, *args) = 0` by a damped Newton method.

    Each step is found from products with the Jacobian `J`, by GMRES. If `M` is absent or Jacobi, CG is tried
    first for a symmetric `J`, and BiCGStab for any other. For up to 100 unknowns `J` is formed and factorised
    instead, unless `M`, `inner_maxiter` or `derivative_maxiter` is given.

    Derivatives of `x` and `info.aux` in `args` and whatever
    `fun` closes over follow from `fun = 0`, to any order. If no root was found, they are NaN.

    Args:
        fun: Returns as many equations as there are unknowns, best in the structure of `x0`.
        x0: The start: an array or any pytree, real or complex. It is read as by `minimize`.
        args: Further arguments of `fun`, of any type. What is not a tuple is a single argument.
        mask: True where an unknown may move. The others keep their values in `x0`, in which `x` is
            differentiable, and their equations are dropped.
        rtol: The run converges when `‖fun(x)‖ <= max(rtol ‖fun(x0)‖, atol)`. By default the Newton step must
            be small, and each equation must hold to 1e-12 of its own terms (in float32, 1e-6), or as well
            as rounding allows.
        atol: The absolute tolerance on `‖fun(x)‖`.
        maxiter: The cap on Newton steps, 200 by default.
        M: An approximate inverse of `J`: a matrix, a linear function or a preconditioner. It need not be
            symmetric. `"auto"` finds the pattern of `J`, builds a preconditioner for it, and refreshes that.
            Inside `jit`, or if `J` is not sparse, it stands for no `M`.
        refresh: Whether to refresh the preconditioner `M` from `J`, when that pays.
        has_aux: Whether `fun` returns `(equations, aux)`. `info.aux` is then the aux at `x`.
        inner_maxiter: The cap on the iterations of the linear solve in one step.
        history: True to record residual norms in `info.history`; `"iterates"` to record `x` as well.
        progress: Whether to show a progress bar.
        callback: Called on the host as `callback(x, info)` after each step.
        check: Whether to raise if the run, or the solve of a derivative, fails.
        axis_name: The `shard_map` axis or axes that the unknowns and the equations span.
        derivative_rtol: The tolerance of a derivative's solve: by default `rtol`, or else 1e-10 (in float32,
            1e-5). It is relaxed if the precision cannot reach it.
        derivative_maxiter: Its cap. If you set it, derivatives are taken at the `x` that was returned.
            Otherwise a run that `atol` or `maxiter` cut short is continued for them.

    Returns:
        The last point, with the structure, dtypes and sharding of `x0`, and a `RootInfo`.

    Examples:
        >>> circle_and_line = lambda x: jnp.array([x @ x - 25, x[0] - x[1] + 1])
        >>> x, info = jaxcg.root(circle_and_line, jnp.array([1.0, 1.0]))
        >>> print(f"{x[0]:.3f} {x[1]:.3f}", info.converged)
        3.000 4.000 True

    Reference:
        Kelley, *Solving Nonlinear Equations with Newton's Method* (2003).
    """
    if callable(x0) and not callable(fun):
        raise TypeError("`fun` and `x0` are swapped. Call `root(fun, x0)`.")
    parameters = Parameters.of_start(x0, mask, fun, args).packed()
    equations, x0 = Equations.of(fun, parameters, args, has_aux, axis_name), parameters.part()
    refreshes = is_auto(M) or bool(refresh)
    if is_auto(M):
        jacobian = lambda: Derivative.of(lambda x, v: equations.jacobian(x)(v), tree.widen(x0))
        M = automatic(jacobian, "jacobian", x0, None, axis_name)
    elif refreshes:
        M = refreshable(M, parameters, symmetric=False)
    elif M is not None:
        M = fitted(parameters.block(M, symmetric=False), x0, "x0", symmetric=False)
    cap = DEFAULT_MAXITER if maxiter is None else maxiter
    options = controls(0, rtol, atol, cap, history, progress, callback, derivative_rtol, derivative_maxiter)
    options["watch"] = parameters.shown_by(options["watch"])
    options["may_stop_short"] = derivative_maxiter is None and (
        maxiter is not None or options["budget"].atol is not None
    )
    iterates = any(option is not None for option in (M, inner_maxiter, derivative_maxiter, axis_name))
    problem = _Problem(
        dataclasses.replace(equations, M=M),
        x0,
        None if inner_maxiter is None else positive_count(inner_maxiter, "inner_maxiter"),
        forms_jacobian=not iterates and known_at_most(flat.dimension(x0), _MOST_FORMED),
        refreshes=refreshes and M is not None,
        **options,
    )
    return parameters.result(*launch(_root, problem, check=check))


@pytree
class _Problem(Controlled):
    """The arguments of `root`, checked."""

    equations: Equations
    x0: PyTree
    inner_maxiter: Any
    forms_jacobian: bool = static()
    refreshes: bool = static()


class _Point(NamedTuple):
    x: PyTree
    F: PyTree
    aux: PyTree


class _State(NamedTuple):
    """A run between two Newton steps."""

    point: _Point
    norm: jax.Array  # of `F`
    largest: PyTree  # the largest magnitude that each unknown has had
    radius: jax.Array  # of the trust region; NaN before the first step
    forcing: jax.Array
    slow_steps: jax.Array
    is_second_try: jax.Array  # whether the dogleg has changed to its other scaling
    tolerance: jax.Array
    is_root: jax.Array  # whether the default test holds
    status: jax.Array
    iterations: jax.Array
    evaluations: jax.Array
    inner_iterations: jax.Array
    upkeep: Upkeep | None


class _Search(NamedTuple):
    """The trials of one step."""

    first: _Point
    last: _Point
    radius: jax.Array
    share_left: jax.Array  # of the weighted residual, after the last trial
    is_accepted: jax.Array
    is_hopeless: jax.Array
    trials: jax.Array


def _newton_step(problem: _Problem, requested: jax.Array, state: _State) -> _State:
    equations, space, before = problem.equations, problem.equations.space, state.point
    tolerances = Tolerances.of(equations.epsilon)
    weighted_norm = lambda weights, F: space.norm(tree.multiply(weights, F))

    def forcing(weights: PyTree) -> jax.Array:
        # There is no gain in solving far beyond what the test asks. Weighted rows are in the units of `x`.
        negligible = ratio(tolerances.residual * space.norm(before.x), weighted_norm(weights, before.F))
        enough = jnp.maximum(requested / state.norm, negligible if problem.budget.rtol is None else 0)
        return jnp.minimum(jnp.maximum(state.forcing, _LOOSEST_FORCING * enough), _LOOSEST_FORCING)

    J = equations.jacobian(before.x)
    upkeep = state.upkeep and state.upkeep.before_solve(lambda M: refreshed(M, J, before.x))
    M = equations.M if upkeep is None else upkeep.M
    model: Model
    if problem.forms_jacobian:
        model = Dogleg(J, before.x, before.F, state.is_second_try)
    else:
        model = Krylov(System(J, M, space), before.x, before.F, forcing, problem.inner_maxiter)
    search = _search(equations, model, state)
    after = tree.where(search.is_accepted, search.last, search.first)
    is_slow = ~search.is_accepted | (search.share_left > 1 - _SLOW)
    slow_steps = jnp.where(is_slow, state.slow_steps + 1, 0)
    has_failed = ~search.is_accepted | (slow_steps >= _MOST_SLOW_STEPS)

    # The default test takes products of its own, so it waits until the Newton step is small in the norm.
    left_by_newton = weighted_norm(model.weights, tree.add(before.F, model.step(model.length)[1]))
    is_solved = left_by_newton <= _GOOD * weighted_norm(model.weights, before.F)
    attempt = Attempt(before.x, before.F, state.largest, after.F, has_failed)
    test = functools.partial(judge, equations, model, attempt, is_solved)
    is_near = (problem.budget.rtol is None) & (
        space.max_abs(model.newton) <= _POOR * space.max_abs(state.largest)
    )
    no = jnp.bool_(False)
    untested = Verdict(no, no, no, tolerance=jnp.zeros_like(requested))
    verdict = test() if model.is_exact else control_flow.when(is_near | has_failed, test, untested)

    is_root = verdict.is_root | verdict.was_root
    ends = is_root & ((problem.budget.rtol is None) | has_failed)
    # Within its rounding error, the norm of the residual cannot see the equations that have yet to be solved.
    moves = (search.is_accepted | (verdict.is_within_rounding & ~is_root)) & ~(verdict.was_root & ends)
    point = tree.where(moves, after, before)
    norm = space.norm(point.F)
    is_stuck = ~moves | (slow_steps >= _MOST_SLOW_STEPS)
    tries_again = is_stuck & ~is_root & ~state.is_second_try & problem.forms_jacobian
    # A function such as `exp(-x)` underflows as `x` diverges. That zero is not a root.
    underflows = (state.norm < jnp.finfo(norm.dtype).tiny / equations.epsilon) & (
        space.max_abs(point.x) > space.max_abs(state.largest)
    )
    passes_default = is_root & (problem.budget.rtol is None)
    status = select_status(
        (underflows & ~is_root & (requested == 0), Status.STAGNATED),
        ((norm <= requested) | passes_default, Status.CONVERGED),
        (~moves & ~jnp.isfinite(left_by_newton), Status.NON_FINITE),
        (is_stuck & ~tries_again, Status.STAGNATED),
    )
    return _State(
        point,
        norm,
        largest=jax.tree.map(lambda old, x: jnp.maximum(old, abs(x)), state.largest, point.x),
        radius=jnp.where(tries_again, jnp.nan, search.radius),
        forcing=jnp.where(search.is_accepted, _FORCING_FACTOR * search.share_left**2, _LOOSEST_FORCING),
        slow_steps=jnp.where(tries_again, 0, slow_steps),
        is_second_try=state.is_second_try | tries_again,
        tolerance=jnp.where(passes_default, jnp.maximum(verdict.tolerance, norm), requested),
        is_root=is_root,
        status=status,
        iterations=state.iterations + moves.astype(jnp.int32),
        evaluations=state.evaluations + search.trials,
        inner_iterations=state.inner_iterations + model.inner_iterations,
        upkeep=upkeep and upkeep.after_solve(model.inner_iterations),
    )


def _search(equations: Equations, model: Model, state: _State) -> _Search:
    """Try ever shorter steps, until one lowers the weighted residual or none can."""
    space, start = equations.space, state.point
    weighted = functools.partial(tree.multiply, model.weights)
    first_size, first_largest = space.norm_and_max_abs(weighted(start.F))

    def trial(search: _Search) -> _Search:
        s, Js = model.step(search.radius)
        x, predicted = tree.rounded(tree.add(start.x, s), equations.storage), tree.add(start.F, Js)
        point, length = _Point(x, *equations.outputs(x)), jnp.minimum(search.radius, model.length)
        nonlinearity, share_left = tree.sub(point.F, predicted), space.norm(weighted(point.F)) / first_size
        share_left = model.share_left(start.F, point.F, share_left)
        gain, predicted_gain = 1 - share_left, 1 - space.norm(weighted(predicted)) / first_size
        # A function that levels off, such as `arctan`, lets some unknowns swing ever wider while the others
        # lower the norm. So such a step must roughly follow the model in each equation.
        beyond = jax.tree.map(
            lambda new, old, largest: ((new * old.conj()).real < 0) & (abs(new) > largest),
            x,
            start.x,
            state.largest,
        )
        change, is_beyond, deviation, expected = space.maxima(
            tree.sub(x, start.x), tree.cast(beyond, x), weighted(nonlinearity), weighted(Js)
        )
        follows_model = deviation <= jnp.maximum(expected, _POOR * first_largest)
        is_trusted = (change < jnp.inf) & ((is_beyond == 0) | follows_model)
        is_accepted = is_trusted & (gain > jnp.maximum(_ACCEPTED * predicted_gain, equations.epsilon))
        grown = jnp.where(
            gain > _GOOD * predicted_gain, jnp.maximum(search.radius, 2 * length), search.radius
        )
        return _Search(
            first=tree.where(search.trials == 0, point, search.first),
            last=point,
            radius=jnp.where(is_accepted & (gain >= _POOR * predicted_gain), grown, length / 2),
            share_left=share_left,
            is_accepted=is_accepted,
            is_hopeless=(change == 0) | jnp.isnan(predicted_gain) | (search.trials + 1 >= _MOST_TRIALS),
            trials=search.trials + 1,
        )

    no, radius = jnp.bool_(False), model.first_radius(state.radius)
    first = _Search(start, start, radius, jnp.ones_like(first_size), no, no, jnp.int32(0))
    return control_flow.while_loop(lambda search: ~search.is_accepted & ~search.is_hopeless, trial, first)


def _solve(problem: _Problem) -> tuple[tuple[PyTree, PyTree], tuple[RootInfo, jax.Array, Any]]:
    """Return `x` with its aux; and the report, whether a derivative may rest on `x`, and a refreshed `M`."""
    equations, budget, x0 = problem.equations, problem.budget, tree.widen(problem.x0)
    point = _Point(x0, *equations.outputs(x0))
    norm, zero = equations.space.norm(point.F), jnp.int32(0)
    requested = dataclasses.replace(budget, rtol=0.0 if budget.rtol is None else budget.rtol).requested(norm)
    is_finite = jnp.isfinite(norm) & jnp.isfinite(equations.space.max_abs(x0))
    start = _State(
        point,
        norm,
        largest=jax.tree.map(abs, x0),
        radius=jnp.full_like(norm, jnp.nan),
        forcing=jnp.full_like(norm, _LOOSEST_FORCING),
        slow_steps=zero,
        is_second_try=jnp.bool_(False),
        tolerance=requested,
        is_root=jnp.bool_(False),
        status=select_status((~is_finite, Status.NON_FINITE), (norm <= requested, Status.CONVERGED)),
        iterations=zero,
        evaluations=jnp.int32(1),
        inner_iterations=zero,
        upkeep=Upkeep.of(equations.M) if problem.refreshes else None,
    )
    observer = Observer(problem.watch, x0)
    goes_on = lambda state: (state.status == Status.RUNNING) & (state.iterations < budget.limit(0))
    step = functools.partial(_newton_step, problem, requested)
    end, log, _ = observer.iterate(goes_on, step, start, _report, observer.start(*_report(start)))
    is_capped = end.status == Status.RUNNING
    x, info = _report(end._replace(status=jnp.where(is_capped, as_status(Status.MAX_ITERATIONS), end.status)))
    x = tree.nan_where(~is_finite, x)
    info = observer.finish(log, x, info)
    x, info = enforce(x, info, "The search for a root") if problem.check else (x, info)
    accurate = info.converged | end.is_root | (is_capped & (problem.derivative.maxiter is not None))
    return (x, info.aux), (dataclasses.replace(info, aux=None), accurate, end.upkeep and end.upkeep.M)


def _report(state: _State) -> tuple[PyTree, RootInfo]:
    return state.point.x, RootInfo._of(
        state.status,
        iterations=state.iterations,
        tolerance=state.tolerance,
        residual_norm=state.norm,
        aux=state.point.aux,
        function_evaluations=state.evaluations,
        inner_iterations=state.inner_iterations,
    )


def _tangent(problem: _Problem, change: _Problem, solution: Any, report: Any) -> tuple[PyTree, PyTree]:
    """Return the tangents of `x` and of the aux. That of `x` is `-J⁻¹ dF`."""
    (x, aux), (_, accurate, M), equations = solution, report, problem.equations
    equations = equations if M is None else dataclasses.replace(equations, M=lax.stop_gradient(M))
    dx = tree.zeros_like(x)
    if perturbed(change.equations.fun):
        if problem.may_stop_short:
            start, budget = tree.cast(lax.stop_gradient(x), problem.x0), Budget(maxiter=DEFAULT_MAXITER)
            further = dataclasses.replace(
                problem, x0=start, budget=budget, watch=Watch(), may_stop_short=False
            )
            (x, _), (_, accurate, _) = _solution(further)
        # After a failure, take a finite point, so that nonzero tangents become NaN and zero ones stay zero.
        x = tree.where(accurate, x, lax.stop_gradient(jax.tree.map(jnp.nan_to_num, tree.cast(problem.x0, x))))
        budget = problem.derivative
        if budget.rtol is None:
            is_double = equations.epsilon < _DERIVATIVE_RTOL
            budget = dataclasses.replace(budget, rtol=_DERIVATIVE_RTOL if is_double else DEFAULT_RTOL)
        solve = lambda c: solve_with_jacobian(
            equations, x, c, problem.forms_jacobian, budget, problem.check, accurate
        )
        dx = root_tangent(lambda equations: equations(x), equations, change.equations, solve)
    aux_at = lambda pair: pair[0].outputs(pair[1])[1]
    return dx, None if aux is None else equations.fun.directional(
        aux_at, (equations, x), (change.equations, dx)
    )


_solution: Any = implicit(_solve, _tangent)


def _root(problem: _Problem) -> tuple[PyTree, RootInfo]:
    (x, aux), (info, *_) = _solution(problem)
    return tree.cast(x, problem.x0), dataclasses.replace(info, aux=aux)
