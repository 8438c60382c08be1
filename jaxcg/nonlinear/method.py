"""A method of minimisation: an `init` and a `step` over a small state."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import as_vector, takes_host_values
from jaxcg.core.info import Status, as_status, select_status
from jaxcg.core.staging import compiled
from jaxcg.core.stand_ins import given_classes, replace_classes, returns_classes
from jaxcg.core.struct import PyTree
from jaxcg.line_search._line import Counts
from jaxcg.linear._solve.system import System
from jaxcg.nonlinear._run.function import as_arguments
from jaxcg.nonlinear._run.newton_check import Phase, check_by_newton, select_phase
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._run.parameter_sizes import changes_by_own_size
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.nonlinear._run.stopping import RESOLUTION, Progress, Stopping


class State(NamedTuple):
    """A minimisation between two iterations.

    Attributes:
        x: The current point, which is the best so far up to rounding.
        value: The objective at `x`.
        grad: The gradient at `x`; for complex `x`, the conjugate of `jax.grad`'s.
        aux: The objective's second output at `x`, or None.
        status: `Status.RUNNING` until the run ends.
        iterations: The number of steps taken.
        counts: Evaluations so far: `values`, `gradients` and `hvps`.
        progress: What the stopping tests remember.
        inner: What the method remembers.
    """

    x: PyTree
    value: jax.Array
    grad: PyTree
    aux: PyTree
    status: jax.Array
    iterations: jax.Array
    counts: Counts
    progress: Progress
    inner: Any

    @property
    def point(self) -> Point:
        """The first four fields."""
        return Point(self.x, self.value, self.grad, self.aux)


class Move(NamedTuple):
    """One iteration: where it ended, what it cost, and a failure status or `Status.RUNNING`."""

    point: Point
    inner: Any
    counts: Counts
    failure: Any = Status.RUNNING


class Method:
    """The base of all methods. Each is a pytree of its options, and defines `_init` and `_step`."""

    _takes_M: ClassVar[bool] = True

    def _takes_bounds(self) -> bool:
        return False

    def _bind(self, args: tuple[Any, ...], parameters: Parameters | None = None) -> "Method":
        """Return the method with `args`, and the frozen `parameters`, given to options that are functions."""
        return self

    def _prepare(self, objective: Objective, x: PyTree) -> "Method":
        """Return the method ready to enter `jit`. Trace functions and refuse problems here, outside it."""
        return self

    def _preconditioner(self, objective: Objective, x: PyTree) -> Any:
        """Return the caller's approximate inverse of the Hessian at `x`, or None."""
        return objective.M

    def _reach(self, objective: Objective, step: PyTree) -> Any:
        """Return the share of `step` that the caller's options allow."""
        return 1

    def _derivative_system(self, objective: Objective, x: PyTree) -> System:
        """Return the Hessian at `x` with its preconditioner, for the solve of a derivative."""
        product = objective.fun.second_derivative(objective.gradient, x)
        return System(product, self._preconditioner(objective, x), objective.space)

    def _init(self, objective: Objective, x: PyTree) -> Any:
        """Return what the method remembers before its first step, without evaluating the objective."""
        raise NotImplementedError

    def _step(self, objective: Objective, point: Point, inner: Any) -> Move:
        """Take one step from `point`, or stay there. `inner` may stem from another batch's objective."""
        raise NotImplementedError

    def _review(self, objective: Objective, state: State) -> State:
        """Amend a state that has just been judged: for example, turn CONVERGED at a saddle into RUNNING."""
        return state

    @takes_host_values
    @returns_classes
    def init(
        self,
        fun: Callable[..., Any],
        x0: PyTree,
        args: Any = (),
        *,
        gtol: Any = None,
        has_aux: bool = False,
        M: Any = None,
        axis_name: Hashable | None = None,
    ) -> State:
        """Evaluate `fun` at `x0`, and return the state to pass to `step`. The options are `minimize`'s.

        Examples:
            >>> fun, method = lambda x: jnp.sum(jnp.cosh(x - 2)), jaxcg.NonlinearCG()
            >>> state = method.init(fun, jnp.zeros(2))
            >>> while state.status == jaxcg.Status.RUNNING:
            ...     state = method.step(fun, state)
            >>> print(state.x.round(3))
            [2. 2.]
        """
        x0 = as_vector(x0, "x0")
        objective = Objective.of(given_classes(fun), x0, args, has_aux, axis_name, M)
        return _first_state(
            prepare(self._bind(as_arguments(args)), objective, x0),
            objective,
            Stopping.of(gtol, None, objective, x0),
            x0,
        )

    @takes_host_values
    @returns_classes
    def step(
        self,
        fun: Callable[..., Any],
        state: State,
        args: Any = (),
        *,
        M: Any = None,
        axis_name: Hashable | None = None,
    ) -> State:
        """Take one iteration, or return `state` as it is if it has ended.

        `fun`, `args`, `M` and `axis_name` must be those given to `init`; `jaxcg.optax` serves an objective
        that changes between steps. A step has no derivative: differentiate `minimize`.
        """
        if not isinstance(state, State):
            raise TypeError(f"`state` must come from `init` or `step`, but is a {type(state).__name__}.")
        state = replace_classes(state)
        objective = Objective.of(given_classes(fun), state.x, args, state.aux is not None, axis_name, M)
        return _next_state(prepare(self._bind(as_arguments(args)), objective, state.x), objective, state)


def prepare(method: Method, objective: Objective, x: PyTree) -> Method:
    """Check that `method` suits the problem, and return it ready to enter `jit`."""
    if objective.M is not None and not method._takes_M:
        raise ValueError(f"`{type(method).__name__}` takes no `M`. Leave it out, or use method 'cg'.")
    if objective.box is not None and not method._takes_bounds():
        raise ValueError(
            f"This `{type(method).__name__}` takes no `bounds`. Use method 'cg', 'lbfgs', 'newton-cg' or "
            "'trust-ncg'."
        )
    return method._prepare(objective, x)


def begin(method: Method, objective: Objective, stopping: Stopping, x: PyTree) -> State:
    """Return the state at `x`."""
    point = objective.evaluate(x)
    progress, status = stopping.start(objective.space, objective.projected(point))
    counts = Counts().plus(Counts(gradients=1))
    state = State(*point, status, jnp.int32(0), counts, progress, method._init(objective, x))
    return method._review(objective, state)


def advance(method: Method, objective: Objective, stopping: Stopping, state: State) -> State:
    """Take one of the method's iterations and judge it. By default, its CONVERGED has yet to be checked."""
    return _after(method, objective, stopping, state, method._step(objective, state.point, state.inner))


def _after(method: Method, objective: Objective, stopping: Stopping, state: State, move: Move) -> State:
    k = state.iterations + 1
    old, new = objective.projected(state.point), objective.projected(move.point)
    progress = stopping.with_estimated_tolerance(objective.space, old, new, state.progress)
    progress, status = stopping.judge(objective.space, new, progress, as_status(move.failure), k)
    return method._review(
        objective, State(*move.point, status, k, state.counts.plus(move.counts), progress, move.inner)
    )


class PhasedState(NamedTuple):
    """A state, and what its next iteration is to be. `may_go_back` is None if the start is not known."""

    state: State
    phase: jax.Array
    may_go_back: Any = None
    upkeep: Any = None  # of a preconditioner that the run refreshes

    @property
    def status(self) -> jax.Array:
        """That of the state."""
        return self.state.status

    @property
    def iterations(self) -> jax.Array:
        """Those of the state."""
        return self.state.iterations

    @classmethod
    def of_stored(cls, state: State) -> "PhasedState":
        """Undo `stored`."""
        idle = state.progress.idle
        progress = state.progress._replace(idle=jnp.maximum(idle, 0))
        return cls(state._replace(progress=progress), jnp.maximum(-idle, 0))

    def stored(self) -> State:
        """Return the form that users keep. Its fields are fixed, so a phase becomes a negative `idle`."""
        idle = jnp.where(self.phase == Phase.METHOD, self.state.progress.idle, -self.phase)
        return self.state._replace(progress=self.state.progress._replace(idle=idle))


def _without_unconfirmed_long_step(objective: Objective, x0: PyTree, old: Point, move: Move) -> Move:
    """Undo a long step that the value did not confirm, and report a failure so that a check follows.

    Where rounding hides all change in the value, as beside a huge outlier, a line search goes by slopes
    alone. It would then accept any distant plateau.
    """
    is_confirmed = move.point.value < old.value - objective.rounding(old).least
    is_long = objective.space.max_abs(changes_by_own_size(tree.sub(move.point.x, old.x), old.x, x0)) > 1
    is_refused = is_long & ~is_confirmed & (move.failure != Status.UNBOUNDED)
    failure = select_status((is_refused, Status.LINE_SEARCH_FAILED), otherwise=move.failure)
    return move._replace(point=tree.where(is_refused, old, move.point), failure=failure)


def iterate(
    method: Method, objective: Objective, stopping: Stopping, x0: PyTree, before: PhasedState
) -> PhasedState:
    """Like `advance`, but ask for a check in place of any ending that a check may overturn."""
    old, move = before.state.point, method._step(objective, before.state.point, before.state.inner)
    if stopping.by_default:
        move = _without_unconfirmed_long_step(objective, x0, old, move)
    state = _after(method, objective, stopping, before.state, move)
    if not stopping.uses_check(state.x):
        return before._replace(state=state)
    seems_converged = (
        (state.status == Status.CONVERGED) & (state.progress.grad_norm > 0) & stopping.by_default
    )
    is_stuck = (state.status == Status.STAGNATED) | (state.status == Status.LINE_SEARCH_FAILED)
    still_falls = state.value < old.value - objective.rounding(old).worst
    phase = select_phase(
        (seems_converged & still_falls, Phase.CHECK_WHILE_FALLING), (seems_converged | is_stuck, Phase.CHECK)
    )
    status = select_status((seems_converged | is_stuck, Status.RUNNING), otherwise=state.status)
    return before._replace(state=state._replace(status=status), phase=phase)


def checked(
    method: Method, objective: Objective, stopping: Stopping, x0: PyTree, before: PhasedState
) -> PhasedState:
    """Check the state by a Newton step, which counts as an iteration if it is taken."""
    state, progress = before.state, before.state.progress
    if not stopping.uses_check(state.x):
        return before
    verdict = check_by_newton(
        dataclasses.replace(objective, M=method._preconditioner(objective, state.x)),
        state.point,
        x0,
        before.phase,
        state.counts,
        resolution=RESOLUTION,
        may_converge=stopping.by_default,
        reach=functools.partial(method._reach, objective),
        may_go_back=before.may_go_back,
    )
    k = state.iterations + verdict.moved.astype(jnp.int32)
    progress = progress._replace(idle=jnp.int32(0))
    if stopping.by_default:
        # The check has overruled the estimated tolerance.
        progress = progress._replace(tolerance=jnp.zeros_like(progress.tolerance))
    point = objective.projected(verdict.point)
    progress, status = stopping.judge(objective.space, point, progress, verdict.status, k)
    tolerance = verdict.tolerance if stopping.by_default else progress.tolerance
    progress = progress._replace(idle=jnp.int32(0), tolerance=tolerance)
    may_go_back = None if before.may_go_back is None else before.may_go_back & ~verdict.went_back
    state = State(*verdict.point, status, k, verdict.counts, progress, state.inner)
    return PhasedState(state, verdict.phase, may_go_back, before.upkeep)


@compiled
def _first_state(method: Method, objective: Objective, stopping: Stopping, x: PyTree) -> State:
    return begin(*lax.stop_gradient((method, objective, stopping, x)))


@compiled
def _next_state(method: Method, objective: Objective, state: State) -> State:
    method, objective, state = lax.stop_gradient((method, objective, state))
    stopping = Stopping(None if state.progress.sensitivity is not None else state.progress.tolerance)
    before, is_running = PhasedState.of_stored(state), state.status == Status.RUNNING
    # The start is not stored, so a minimiser at zero is resolved until the gradient underflows.
    fixed = method, objective, stopping, tree.zeros_like(state.x)
    step, check_it = lambda: iterate(*fixed, before), lambda: checked(*fixed, before)
    after = control_flow.when(is_running & (before.phase == Phase.METHOD), step, before)
    return control_flow.when(is_running & (before.phase != Phase.METHOD), check_it, after).stored()
