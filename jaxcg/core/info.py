"""What every solver reports."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.status import Status
from jaxcg.core.struct import PyTree, pytree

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

    def _advice(self, status: Status, lane: tuple[int, ...]) -> str:
        """Return what `status` means for this solver and what to try; `lane` indexes a batch."""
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
            lane = tuple(int(i) for i in np.argwhere(statuses == kind)[0])
            lines.append(f"First at {list(lane)}: {self._describe(lane)}")
        return "\n".join(lines)

    def _describe(self, lane: tuple[int, ...]) -> str:
        status, iterations = Status(int(at_lane(self.status, lane))), int(at_lane(self.iterations, lane))
        figures = ", ".join(f"{name} {at_lane(getattr(self, name), lane):.4g}" for name in self._figures)
        return (
            f"{status.name} after {iterations} iteration{'s' * (iterations != 1)}: {figures}, "
            f"tolerance {at_lane(self.tolerance, lane):.4g}. {self._advice(status, lane)}"
        ).rstrip()

    def __str__(self) -> str:
        return repr(self) if tree.is_traced(self.status) else self.message


def at_lane(field: Any, lane: tuple[int, ...]) -> float:
    """Read one solve's entry of a batched field. A field that several systems share lacks the last axes."""
    array = np.asarray(jax.device_get(field))
    return float(array[lane[: array.ndim]])
