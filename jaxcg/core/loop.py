"""The loop that every solver runs, with history, progress and callback."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.compilation import Opaque
from jaxcg.core.info import Info
from jaxcg.core.progress import Bar
from jaxcg.core.status import Status
from jaxcg.core.struct import PyTree, pytree, static

State = TypeVar("State")
InfoT = TypeVar("InfoT", bound=Info)

HistoryOption = bool | Literal["iterates"]
Callback = Callable[[PyTree, Any], object]

LONGEST_HISTORY = 10_000


@pytree
class Watch:
    """What the caller wants to see of a run. The default is nothing, and costs nothing."""

    history_length: int = static(default=0)
    iterates: bool = static(default=False)
    progress: bool = static(default=False)
    callback: Opaque | None = static(default=None)

    @classmethod
    def of(cls, history: HistoryOption, progress: bool, callback: Callback | None, maxiter: Any) -> "Watch":
        """Check the public options. `maxiter` already has its default filled in."""
        if history not in (False, True, "iterates"):
            raise ValueError(f"`history` must be False, True or 'iterates', but is {history!r}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"`callback` must be a function of `(x, info)`, but is {callback!r}.")
        if history and isinstance(maxiter, jax.core.Tracer):
            raise TypeError(
                "With `history`, `maxiter` sets an array's length and cannot be traced. Pass an int."
            )
        length = min(maxiter, LONGEST_HISTORY) + 1 if history else 0
        return cls(
            length, history == "iterates", bool(progress), None if callback is None else Opaque(callback)
        )


class _Carry(NamedTuple, Generic[State]):
    state: State
    history: Any


class Observer:
    """Carries out a `Watch` during one trace."""

    def __init__(self, watch: Watch, x: PyTree) -> None:
        self._watch = watch
        self._bar = Bar(tree.size(x)) if watch.progress else None

    def start(self, x: PyTree, info: Info) -> Any:
        """Return the history with its first entry, or None."""
        length = self._watch.history_length
        return jax.tree.map(lambda a: lax.broadcast(a, (length,)), self._record(x, info)) if length else None

    def iterate(
        self,
        going: Callable[[State], jax.Array],
        step: Callable[[State], State],
        state: State,
        report: Callable[[State], tuple[PyTree, Info]],
        history: Any,
        while_loop: Callable[..., Any] = control_flow.while_loop,
    ) -> tuple[State, Any]:
        """Repeat `step` while `going`, and show `report(state)` after each step that counts an iteration."""
        if not (self._watch.history_length or self._bar or self._watch.callback):
            return while_loop(going, step, state), history

        def watched_step(carry: _Carry[State]) -> _Carry[State]:
            stepped = step(carry.state)
            x, info = report(stepped)
            # Under `vmap` finished lanes keep stepping, and their callbacks keep firing.
            active = going(carry.state) & jnp.any(info.iterations != report(carry.state)[1].iterations)
            self._notify(x, info, active)
            return _Carry(stepped, self.write(carry.history, x, info))

        return while_loop(lambda carry: going(carry.state), watched_step, _Carry(state, history))

    def finish(self, history: Any, x: PyTree, info: InfoT) -> InfoT:
        """Close the bar, and return `info` with the history padded by the final values."""
        if self._bar:
            self._bar.close(info)
        if history is None:
            return info
        last = jnp.minimum(jnp.max(info.iterations), self._watch.history_length - 1)

        def pad(entries: jax.Array, final: jax.Array) -> jax.Array:
            return jnp.where(lax.broadcasted_iota(last.dtype, entries.shape, 0) < last, entries, final[None])

        return dataclasses.replace(info, history=jax.tree.map(pad, history, self._record(x, info)))

    def _record(self, x: PyTree, info: Info) -> Any:
        return info._record(x if self._watch.iterates else None)

    def write(self, history: Any, x: PyTree, info: Info) -> Any:
        """Set the history's entry for the iteration that `info` reports."""
        if history is None:
            return None
        # The index is clamped, so a run longer than the history keeps overwriting the last entry.
        write = lambda entries, a: lax.dynamic_update_index_in_dim(entries, a, jnp.max(info.iterations), 0)
        return jax.tree.map(write, history, self._record(x, info))

    def _notify(self, x: PyTree, info: Info, active: jax.Array) -> None:
        if self._bar:
            self._bar.update(info, active)
        if (callback := self._watch.callback) is not None:
            jax.debug.callback(
                lambda active, x, info: callback.value(x, info) if active else None, active, x, info
            )  # type: ignore[arg-type]


def running(state: Any) -> jax.Array:
    """Tell whether any system in `state` has yet to end."""
    return jnp.any(state.status == Status.RUNNING)
