"""One of our methods, taken a step at a time until a test of SciPy's holds."""

import collections
import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.compat.scipy import resumable
from jaxcg.compat.scipy.functions import Functions
from jaxcg.compat.scipy.options import Settings
from jaxcg.core import control_flow
from jaxcg.core.info import Status
from jaxcg.core.loop import running
from jaxcg.core.space import Space
from jaxcg.core.struct import pytree, static
from jaxcg.nonlinear._run.box import Box
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._run.stopping import Stopping
from jaxcg.nonlinear.lbfgs import LBFGS
from jaxcg.nonlinear.method import Method, advance, begin, prepare

_STUCK = (Status.LINE_SEARCH_FAILED, Status.STAGNATED)
# A step that cuts the gradient by this factor came from an accurate inner solve.
_TIGHT = 0.01
_EVALUATE, _VALUE, _PRODUCT = range(3)


class Ending(enum.Enum):
    """SciPy's `status` and `message`. Programs compare both, so they are kept to the letter."""

    SUCCESS = 0, "Optimization terminated successfully."
    MAXITER = 1, "Maximum number of iterations has been exceeded."
    ALL_FIXED = 0, "All independent variables were fixed by bounds."
    LIMIT = 1, "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT"
    MAXFUN = 1, "Maximum number of function evaluations has been exceeded."
    STUCK = 2, "Desired error not necessarily achieved due to precision loss."
    UNBOUNDED = 2, "The objective falls without limit. Check its sign."
    NAN = 3, "NaN result encountered."
    STOPPED = 99, "`callback` raised `StopIteration`."


class Iterate(NamedTuple):
    """What the host sees of a method's state."""

    x: Any
    value: Any
    grad: Any
    status: Any
    iterations: Any  # -1 until the start has been evaluated.
    H: Any  # That of BFGS.
    projected: Any  # The projected gradient, if there are bounds.


class Outcome(NamedTuple):
    """Where a minimisation ended, and why."""

    state: Iterate
    iterations: int
    ending: Ending
    recent: Any  # The last states, from which L-BFGS-B's `hess_inv` is built.


def iterate(
    settings: Settings, functions: Functions, x0: np.ndarray, limits: Any, observe: Callable[[Iterate], bool]
) -> Outcome:
    """Minimise from `x0`. `observe` sees each iterate, and returns True to stop."""
    objective = _Asking(None, Space(), None, limits and Box(*limits), functions.precision)
    run = resumable.Run(_program, x0, prepare(settings.method, objective, x0), objective, settings.hess_inv0)
    states = _states(run, functions)
    state, kept = next(states), settings.method.memory + 1 if isinstance(settings.method, LBFGS) else 1
    recent = collections.deque([state], kept)
    iterations, status, short, arrived = 0, int(state.status), False, False
    end = lambda ending: Outcome(state, iterations, ending, recent)
    while status not in (Status.NON_FINITE, Status.UNBOUNDED):
        if limits and not iterations and np.array_equal(*limits):
            return end(Ending.ALL_FIXED)
        if arrived or _size(state.projected if limits else state.grad, settings.norm) <= settings.gtol:
            return end(Ending.SUCCESS)
        if status != Status.RUNNING:
            # Newton-CG converges when its step is short. A wrong gradient also gives short steps, so after a
            # failure the gradient must be at the level of rounding too.
            settled = settings.xtol is not None and _is_rounding(functions, state)
            return end(Ending.SUCCESS if settled else Ending.STUCK)
        if iterations >= settings.maxiter:
            return end(Ending.LIMIT if settings.name == "l-bfgs-b" else Ending.MAXITER)
        if functions.counts()["nfev"] >= settings.maxfun:
            return end(Ending.MAXFUN)

        before, state = state, next(states)
        status, step = int(state.status), state.x - before.x
        if status not in _STUCK or step.any():
            iterations += 1
            recent.append(state)
            if observe(state):
                return end(Ending.STOPPED)
        was_short, short = short, _is_short(settings, step, state.x) and bool(step.any())
        arrived = short and (was_short or not _is_rough(settings, before, state))
        arrived |= settings.ftol > 0 and status == Status.RUNNING and _is_level(settings, before, state)
    return end(Ending.NAN if status == Status.NON_FINITE else Ending.UNBOUNDED)


def _states(run: resumable.Run, functions: Functions) -> Iterator[Iterate]:
    """Answer the questions of `run`, and yield the state after each iteration."""
    shown = -1
    while True:
        x, v = run.vectors
        if run.topic == _EVALUATE:
            run.answer(*functions.evaluate(x))
        elif run.topic == _VALUE:
            run.answer(functions.value(x), 0.0)
        else:
            run.answer(0.0, functions.product(x, v))
        if (state := run.result()).iterations > shown or run.topic is None:
            shown = state.iterations
            yield state


@pytree
class _Asking(Objective):
    """An objective that the host evaluates."""

    precision: float = static(default=0.0)

    def value(self, x: jax.Array) -> jax.Array:
        return resumable.ask(_VALUE, self.feasible(x))[0]

    def evaluate(self, x: jax.Array) -> Point:
        answer = resumable.ask(_EVALUATE, x := self.feasible(x))
        return Point(x, answer[0], answer[1:], None)

    def hessian(self, x: jax.Array) -> Callable[[jax.Array], jax.Array]:
        return lambda v: resumable.ask(_PRODUCT, x, v)[1:]

    def epsilon(self, x: jax.Array) -> float:
        return self.precision


def _program(x0: jax.Array, method: Method, objective: Objective, H: jax.Array | None) -> Iterate:
    # The host tests the tolerances, so the method ends of itself only where it can get no further.
    fixed = method, objective, Stopping(0.0)
    state = begin(*fixed, x0)
    if H is not None:
        state = state._replace(inner=state.inner._replace(H=H, blank=jnp.bool_(False)))
    begun = ~resumable.is_waiting()
    state = control_flow.while_loop(running, functools.partial(advance, *fixed), state)
    iterations = jnp.where(begun, state.iterations, -1)
    # As in SciPy, an entry of the projected gradient is at most the distance to its bound.
    projected = (box := objective.box) and jnp.clip(state.grad, state.x - box.upper, state.x - box.lower)
    return Iterate(*state.point[:3], state.status, iterations, getattr(state.inner, "H", None), projected)


def _is_rounding(functions: Functions, state: Iterate) -> bool:
    """Tell whether a change in the last half of the digits of `x`, or of 1, would explain the gradient."""
    x = np.array(state.x)
    change = (
        functions.precision**0.5 * np.maximum(np.abs(x), 1) * np.random.default_rng(0).uniform(-1, 1, x.size)
    )
    return _size(state.grad, np.inf) <= _size(functions.product(x, change), np.inf)


def _is_rough(settings: Settings, before: Iterate, after: Iterate) -> bool:
    """Tell whether a step came from a loose inner solve. One such step can be short far from the minimum."""
    return settings.xtol is not None and _size(after.grad, 2) > _TIGHT * _size(before.grad, 2)


def _is_level(settings: Settings, before: Iterate, after: Iterate) -> bool:
    return bool(0 < before.value - after.value <= settings.ftol * max(abs(before.value), abs(after.value), 1))


def _is_short(settings: Settings, step: np.ndarray, x: np.ndarray) -> bool:
    if settings.xtol is not None:
        return _size(step, 1) <= settings.xtol * step.size
    return settings.xrtol > 0 and _size(step, 2) <= settings.xrtol * (settings.xrtol + _size(x, 2))


def _size(v: Any, order: float) -> float:
    magnitudes = np.abs(np.asarray(v))
    # Scaled, since squares that underflow would pass for a zero gradient.
    largest = magnitudes.max()
    scaled = order != np.inf and 0 < largest < np.inf
    return float(largest * np.linalg.norm(magnitudes / largest, order) if scaled else largest)
