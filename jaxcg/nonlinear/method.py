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
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.nonlinear._run.stopping import Progress, Stopping, verify

# Values of `Progress.idle` that ask for `verified`. The stored state has no field of its own for this.
_TO_VERIFY, _TO_VERIFY_WHILE_FALLING = -1, -2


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
    """Take one of the method's iterations and judge it. By default, its CONVERGED is only a proposal."""
    move, k = method._step(objective, state.point, state.inner), state.iterations + 1
    old, new = objective.projected(state.point), objective.projected(move.point)
    progress = stopping.proposed(objective.space, old, new, state.progress)
    progress, status = stopping.judge(objective.space, new, progress, as_status(move.failure), k)
    return method._review(
        objective, State(*move.point, status, k, state.counts.plus(move.counts), progress, move.inner)
    )


def iterate(method: Method, objective: Objective, stopping: Stopping, state: State) -> State:
    """Like `advance`, but leave to `verified` any ending that a Newton step may overturn."""
    before, state = state.point, advance(method, objective, stopping, state)
    if not stopping.verifies(state.x):
        return state
    proposed = (state.status == Status.CONVERGED) & (state.progress.grad_norm > 0) & stopping.by_default
    doubtful = proposed | (state.status == Status.STAGNATED) | (state.status == Status.LINE_SEARCH_FAILED)
    falling = proposed & (state.value < before.value - objective.rounding(before).worst)
    idle = jnp.where(falling, _TO_VERIFY_WHILE_FALLING, jnp.where(doubtful, _TO_VERIFY, state.progress.idle))
    progress = state.progress._replace(idle=idle)
    return state._replace(
        status=select_status((doubtful, Status.RUNNING), otherwise=state.status), progress=progress
    )


def needs_verifying(state: State) -> jax.Array:
    """Tell whether the next iteration is that of `verified`."""
    return state.progress.idle < 0


def verified(method: Method, objective: Objective, stopping: Stopping, x0: PyTree, state: State) -> State:
    """Take a Newton step, which ends the run or not."""
    if not stopping.verifies(state.x):
        return state
    objective = dataclasses.replace(objective, M=method._preconditioner(objective, state.x))
    work, reach = state.counts.gradients + state.counts.hvps, functools.partial(method._reach, objective)
    verdict = verify(objective, state.point, x0, work, stopping.by_default, reach)
    k, progress = state.iterations + verdict.moved.astype(jnp.int32), state.progress
    # Far from a minimum, as on the flat side of an exponential, the method may go on where Newton cannot.
    goes_on = (progress.idle == _TO_VERIFY_WHILE_FALLING) & (verdict.status == Status.LINE_SEARCH_FAILED)
    ending = select_status((goes_on, Status.RUNNING), otherwise=verdict.status)
    if stopping.by_default:
        progress = progress._replace(tolerance=jnp.zeros_like(progress.tolerance))
    progress, status = stopping.judge(
        objective.space, objective.projected(verdict.point), progress, ending, k
    )
    tolerance = verdict.tolerance if stopping.by_default else progress.tolerance
    progress = progress._replace(tolerance=tolerance, idle=jnp.where(verdict.again, _TO_VERIFY, jnp.int32(0)))
    return State(*verdict.point, status, k, state.counts.plus(verdict.counts), progress, state.inner)


@compiled
def _first_state(method: Method, objective: Objective, stopping: Stopping, x: PyTree) -> State:
    return begin(*lax.stop_gradient((method, objective, stopping, x)))


@compiled
def _next_state(method: Method, objective: Objective, state: State) -> State:
    method, objective, state = lax.stop_gradient((method, objective, state))
    stopping = Stopping(None if state.progress.sensitivity is not None else state.progress.tolerance)
    # The start is not stored, so a minimiser at zero is resolved until the gradient underflows.
    verifying = (state.status == Status.RUNNING) & needs_verifying(state)
    stepping = (state.status == Status.RUNNING) & ~verifying
    after = control_flow.when(stepping, lambda: iterate(method, objective, stopping, state), state)
    return control_flow.when(
        verifying, lambda: verified(method, objective, stopping, tree.zeros_like(state.x), state), after
    )
