"""The loop that every solver runs, with history, progress and callback."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.info import Info, Status
from jaxcg.core.staging import Opaque
from jaxcg.core.stand_ins import given_classes
from jaxcg.core.struct import PyTree, pytree, static

State = TypeVar("State")
InfoT = TypeVar("InfoT", bound=Info)

HistoryOption = bool | Literal["iterates"]
Callback = Callable[[PyTree, Any], object]

# Enough for any plot, and 80 kB at most for each figure that is recorded.
LONGEST_HISTORY = 10_000


@pytree
class Watch:
    """What the caller wants to see of a run. The default is nothing, and costs nothing."""

    history_length: int = static(default=0)
    iterates: bool = static(default=False)
    progress: bool = static(default=False)
    callback: Opaque | None = static(default=None)
    operands: tuple[Any, ...] = ()  # Further arguments of the callback.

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
        longest = LONGEST_HISTORY if jax.export.is_symbolic_dim(maxiter) else maxiter
        length = min(longest, LONGEST_HISTORY) + 1 if history else 0
        shown = None if callback is None else Opaque(given_classes(callback, vectors=2))
        return cls(length, history == "iterates", bool(progress), shown)


class _Carry(NamedTuple, Generic[State]):
    state: State
    history: Any
    monitors: Any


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
        condition: Callable[[State], jax.Array],
        step: Callable[[State], State],
        state: State,
        report: Callable[[State], tuple[PyTree, Info]],
        history: Any,
        monitoring: tuple[Any, Any] = (None, None),
        while_loop: Callable[..., Any] = control_flow.while_loop,
    ) -> _Carry[State]:
        """Repeat `step` while `condition` holds, and show `report(state)` after each counted iteration.

        `monitoring` is `(update, monitors)`, where `update(monitors, before, after)` follows each step.
        """
        update, monitors = monitoring
        if not (self._watch.history_length or self._bar or self._watch.callback or monitors):
            return _Carry(while_loop(condition, step, state), history, monitors)

        def watched_step(carry: _Carry[State]) -> _Carry[State]:
            stepped = step(carry.state)
            x, info = report(stepped)
            # Under `vmap` finished batch elements keep stepping, and their callbacks keep firing.
            active = condition(carry.state) & jnp.any(info.iterations != report(carry.state)[1].iterations)
            self._notify(x, info, active)
            followed = update(carry.monitors, carry.state, stepped) if monitors else monitors
            return _Carry(stepped, self.write(carry.history, x, info), followed)

        return while_loop(
            lambda carry: condition(carry.state), watched_step, _Carry(state, history, monitors)
        )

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
            call: Any = lambda active, *args: callback.value(*args) if active else None
            jax.debug.callback(call, active, x, info, *self._watch.operands)


def running(state: Any) -> jax.Array:
    """Tell whether any system in `state` has yet to end."""
    return jnp.any(state.status == Status.RUNNING)


# A host call costs a few percent of the time that iterations on this many entries take at the least.
_ENTRIES_BETWEEN_UPDATES = 100_000_000
_ITERATION_OVERHEAD_IN_ENTRIES = 2_000


class Bar:
    """A tqdm bar that compiled code drives. It opens anew on each run of that code."""

    def __init__(self, size: int) -> None:
        self._longest_gap = max(1, _ENTRIES_BETWEEN_UPDATES // (size + _ITERATION_OVERHEAD_IN_ENTRIES))
        self._bar: Any = None

    def update(self, info: Info, active: jax.Array) -> None:
        """Show `info` if an update is due: often at first, since an iteration may be slow, then rarely."""
        k = info.iterations.astype(jnp.int32)
        gap = jnp.clip(jnp.int32(1) << jnp.maximum(30 - lax.clz(k), 0), 1, self._longest_gap)
        due = active & (k % gap == 0)
        # Under `vmap` both branches run, so the host checks `due` again.
        lax.cond(due, lambda: self._send(info, due, last=False), lambda: None)

    def close(self, info: Info) -> None:
        """Show the final state."""
        self._send(info, True, last=True)

    def _send(self, info: Info, due: Any, last: bool) -> None:
        names = info._figures

        def show(due: Any, iterations: Any, status: Any, *figures: Any) -> None:
            if not due:
                return
            if self._bar is None:
                from tqdm.auto import tqdm  # Slow to import, and most programs never need it.

                self._bar = tqdm(desc="jaxcg")
            text = ", ".join(
                f"{name}={np.max(np.asarray(f)):.3e}" for name, f in zip(names, figures, strict=True)
            )
            ending = f", {Status(int(np.max(np.asarray(status)))).name}" if last else ""
            self._bar.set_postfix_str(text + ending, refresh=False)
            self._bar.update(int(np.max(np.asarray(iterations))) - self._bar.n)
            if last:
                self._bar.close()
                self._bar = None

        jax.debug.callback(show, due, info.iterations, info.status, *(getattr(info, name) for name in names))
