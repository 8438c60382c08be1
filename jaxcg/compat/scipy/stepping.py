"""One of our methods, taken a step at a time until a test of SciPy's holds."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.compat import relay
from jaxcg.compat.scipy.functions import Functions, Relayed
from jaxcg.compat.scipy.options import Settings
from jaxcg.core.info import Status
from jaxcg.core.space import Space
from jaxcg.nonlinear._run.stopping import Stopping
from jaxcg.nonlinear.method import State, advance, begin, prepare

_STUCK = (Status.LINE_SEARCH_FAILED, Status.STAGNATED)
_TIGHT = 0.01


class Ending(enum.Enum):
    """SciPy's `status` and `message`. Programs compare both, so they are kept to the letter."""

    SUCCESS = 0, "Optimization terminated successfully."
    MAXITER = 1, "Maximum number of iterations has been exceeded."
    STUCK = 2, "Desired error not necessarily achieved due to precision loss."
    UNBOUNDED = 2, "The objective falls without limit. Check its sign."
    NAN = 3, "NaN result encountered."
    STOPPED = 99, "`callback` raised `StopIteration`."


class Run(NamedTuple):
    """Where a minimisation ended, and why."""

    state: State
    iterations: int
    ending: Ending


def iterate(
    settings: Settings, functions: Functions, x0: np.ndarray, observe: Callable[[State], bool]
) -> Run:
    """Minimise from `x0`. `observe` sees each iterate, and returns True to stop."""
    objective, table = Relayed(None, Space(), None, functions.precision), functions.by_name()
    start = jax.device_put(x0)
    # The tolerances are tested here, so the method ends of itself only where it can get no further.
    fixed = prepare(settings.method, objective, start), objective, Stopping(0.0)
    state = relay.run(begin, table, *fixed, start)
    if settings.hess_inv0 is not None:
        state = state._replace(inner=state.inner._replace(H=settings.hess_inv0, blank=np.False_))

    iterations, status, short, arrived = 0, int(state.status), False, False
    while status not in (Status.NON_FINITE, Status.UNBOUNDED):
        if arrived or _size(state.grad, settings.norm) <= settings.gtol:
            return Run(state, iterations, Ending.SUCCESS)
        if status != Status.RUNNING:
            # Newton-CG asks only for a short step. A wrong gradient forces one too, but not at the floor.
            settled = settings.xtol is not None and _is_rounding(functions, state)
            return Run(state, iterations, Ending.SUCCESS if settled else Ending.STUCK)
        if iterations >= settings.maxiter:
            return Run(state, iterations, Ending.MAXITER)

        before, state = state, relay.run(advance, table, *fixed, state)
        status, step = int(state.status), np.asarray(state.x) - np.asarray(before.x)
        if step.any() or status not in _STUCK:
            iterations += 1
            if observe(state):
                return Run(state, iterations, Ending.STOPPED)
        was_short, short = short, bool(step.any()) and _is_short(settings, step, state.x)
        arrived = short and (was_short or not _is_rough(settings, before, state))
    return Run(state, iterations, Ending.NAN if status == Status.NON_FINITE else Ending.UNBOUNDED)


def _is_rounding(functions: Functions, state: State) -> bool:
    """Tell whether a change in the last half of the digits of `x`, or of 1, would explain the gradient."""
    x = np.array(state.x)
    change = (
        functions.precision**0.5 * np.maximum(np.abs(x), 1) * np.random.default_rng(0).uniform(-1, 1, x.size)
    )
    return _size(state.grad, np.inf) <= _size(functions.product(x, change), np.inf)


def _is_rough(settings: Settings, before: State, after: State) -> bool:
    """Tell whether a step came from a loose inner solve. One such step can be short far from the minimum."""
    return settings.xtol is not None and _size(after.grad, 2) > _TIGHT * _size(before.grad, 2)


def _is_short(settings: Settings, step: np.ndarray, x: jax.Array) -> bool:
    if settings.xtol is not None:
        return _size(step, 1) <= settings.xtol * step.size
    return settings.xrtol > 0 and _size(step, 2) <= settings.xrtol * (settings.xrtol + _size(x, 2))


def _size(v: Any, order: float) -> float:
    magnitudes = np.abs(np.asarray(v))
    # Scaled, since squares that underflow would pass for a zero gradient.
    largest = magnitudes.max(initial=0)
    return float(largest * np.linalg.norm(magnitudes / largest, order) if 0 < largest < np.inf else largest)
