"""How a solve ends: its status, its report, and the exception of `check=True`."""

import dataclasses
import enum
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.struct import PyTree, pytree


class Status(enum.IntEnum):
    """Why a solver stopped. Compare with `info.status`, also under `jit` and `vmap`.

    Checkpoints store the numbers, so they never change.
    """

    RUNNING = -1
    """No ending yet: seen only in callbacks and in loops driven by hand."""
    CONVERGED = 0
    """`info.tolerance` holds for the residual or gradient recomputed at the returned point."""
    MAX_ITERATIONS = 1
    """`maxiter` was reached first."""
    STAGNATED = 2
    """Rounding prevents further progress."""
    NOT_POSITIVE_DEFINITE = 3
    """The operator has a direction of zero or negative curvature."""
    BAD_PRECONDITIONER = 4
    """`M` is not positive definite."""
    NON_FINITE = 5
    """A NaN or an infinity was met."""
    LINE_SEARCH_FAILED = 6
    """No step along a downhill direction lowered the objective."""
    UNBOUNDED = 7
    """The objective falls without limit."""
    STOPPED = 8
    """The caller's `stop` test held."""
    BOUNDARY = 9
    """A trust-region step reached its radius."""
    NEGATIVE_CURVATURE = 10
    """A direction of negative curvature was found."""
    INFEASIBLE = 11
    """No point lies within the bounds."""
    BREAKDOWN = 12
    """BiCGStab could not go on, even after a restart."""

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        # From Python 3.13 on, `Status(info.status)` does not compare an array, which has no hash.
        return cls(value.item()) if getattr(value, "shape", None) == () else None


def as_status(status: Status | jax.Array) -> jax.Array:
    """Return a status as the array that a loop carries."""
    return jnp.asarray(status, jnp.int32)


def select_status(
    *cases: tuple[Any, Status | jax.Array], otherwise: Status | jax.Array = Status.RUNNING
) -> jax.Array:
    """Return the status of the first `(condition, status)` pair that holds."""
    result = as_status(otherwise)
    for condition, status in reversed(cases):
        result = jnp.where(condition, as_status(status), result)
    return result


# A batch's message explains one member for each kind of failure, and should fit a screen.
_MOST_FAILURES_EXPLAINED = 3


@pytree
class Info:
    """How a solve ended: a pytree of arrays, batched under `vmap`.

    Attributes:
        status: Compares with the members of `jaxcg.Status`.
        converged: Whether `tolerance` holds at the returned point.
        iterations: The number of iterations taken.
        tolerance: The absolute bound that was applied.
        history: A named tuple of arrays, or None unless `history` was asked for.
    """

    status: jax.Array
    converged: jax.Array
    iterations: jax.Array
    tolerance: jax.Array
    history: Any

    # The endings that `check=True` lets pass.
    _accepted: ClassVar[tuple[Status, ...]] = (Status.CONVERGED, Status.STOPPED)
    # The fields that a report or a progress bar shows. The last is the one compared with `tolerance`.
    _figures: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _of(cls, status: jax.Array, history: Any = None, **fields: Any) -> Self:
        status = jnp.asarray(status, jnp.int32)
        return cls(status=status, converged=status == Status.CONVERGED, history=history, **fields)

    def _record(self, x: PyTree) -> Any:
        """Return one entry of the history, as a named tuple. `x` is None unless iterates are kept."""
        raise NotImplementedError

    def _advice(self, status: Status, element: tuple[int, ...]) -> str:
        """Return what `status` means for this solver and what to try; `element` indexes a batch."""
        raise NotImplementedError

    @property
    def message(self) -> str:
        """What happened and what to try. Needs concrete values, so read it outside `jit`."""
        if tree.is_traced(self.status):
            raise TypeError(
                "`info.message` needs concrete values. Return `info` from `jit` and read it there."
            )
        statuses = np.asarray(jax.device_get(self.status))
        if statuses.ndim == 0:
            return self._describe(())
        kinds, counts = np.unique(statuses, return_counts=True)
        tally = ", ".join(f"{n} {Status(kind).name}" for kind, n in zip(kinds, counts, strict=True))
        iterations = np.asarray(jax.device_get(self.iterations))
        span = f", after {iterations.min()} to {iterations.max()} iterations" if iterations.size else ""
        lines = [f"{statuses.size} solves: {tally}{span}."]
        for kind in [k for k in kinds if k not in self._accepted][:_MOST_FAILURES_EXPLAINED]:
            element = tuple(int(i) for i in np.argwhere(statuses == kind)[0])
            lines.append(f"First at {list(element)}: {self._describe(element)}")
        return "\n".join(lines)

    def _describe(self, element: tuple[int, ...]) -> str:
        status, iterations = (
            Status(int(at_element(self.status, element))),
            int(at_element(self.iterations, element)),
        )
        figures = ", ".join(
            f"{name} {at_element(getattr(self, name), element):.4g}" for name in self._figures
        )
        return (
            f"{status.name} after {iterations} iteration{'s' * (iterations != 1)}: {figures}, "
            f"tolerance {at_element(self.tolerance, element):.4g}. {self._advice(status, element)}"
        ).rstrip()

    def __str__(self) -> str:
        return repr(self) if tree.is_traced(self.status) else self.message


def at_element(field: Any, element: tuple[int, ...]) -> float:
    """Read one solve's entry of a batched field. A field that several systems share lacks the last axes."""
    array = np.asarray(jax.device_get(field))
    return float(array[element[: array.ndim]])


InfoT = TypeVar("InfoT", bound=Info)


class SolverError(RuntimeError):
    """Raised by `check=True`. Compiled code passes its text on in a `RuntimeError` or a `ValueError`."""


def enforce(x: PyTree, info: InfoT, what: str = "The solve") -> tuple[PyTree, InfoT]:
    """Raise `SolverError` unless every status in `info` is an accepted one.

    JAX documents no way to raise from compiled code that serves everywhere. `checkify` needs the caller to
    transform the whole program. `io_callback` is refused under `checkpoint` and in a batched `cond` or
    `while_loop`, and like a debug callback it leaves its error in the process's queue of effects. A pure
    callback does raise, though nothing promises so. Should the exception be lost, `x` is NaN.
    """

    def raise_on_failure(report: Info) -> np.ndarray:
        statuses = np.asarray(jax.device_get(report.status))
        if not np.isin(statuses, report._accepted).all():
            raise SolverError(f"{what} failed. {report.message}")
        return np.ones(statuses.shape, bool)

    if not tree.is_traced(info):
        raise_on_failure(info)
        return x, info
    bulky: dict[str, Any] = {
        name: None for name in ("history", "aux", "recycler", "active") if hasattr(info, name)
    }
    report = lax.stop_gradient(dataclasses.replace(info, **bulky))
    answer = jax.ShapeDtypeStruct(info.status.shape, bool)
    returned = jnp.all(jax.pure_callback(raise_on_failure, answer, report, vmap_method="broadcast_all"))
    passed = jnp.all(jnp.isin(info.status, np.array(info._accepted, np.int32)))
    # The callback is dropped unless the results depend on it. After a failure its answer is not used.
    return tree.nan_where(~(passed & returned), x), tree.where(returned | ~passed, info, _spoilt(info))


def _spoilt(info: InfoT) -> InfoT:
    def leaf(a: jax.Array) -> jax.Array:
        return jnp.full_like(a, jnp.nan) if jnp.issubdtype(a.dtype, np.inexact) else jnp.zeros_like(a)

    return dataclasses.replace(jax.tree.map(leaf, info), status=jnp.full_like(info.status, Status.NON_FINITE))
