"""The loop that every solver runs, with history, progress and callback."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.info import Info, Status
from jaxcg.core.messages import Channel, Message
from jaxcg.core.progress import Bar, Figures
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


class Log(NamedTuple):
    """What a run has shown so far. A field that its `Watch` has no use for is None."""

    history: Any
    messages: Any  # How many the host has been sent.


class _Carry(NamedTuple, Generic[State]):
    state: State
    log: Log
    monitors: Any


class Observer:
    """Carries out a `Watch` during one trace."""

    def __init__(self, watch: Watch, x: PyTree) -> None:
        self._watch = watch
        self._bar = Bar(tree.size(x)) if watch.progress else None
        calls_host = watch.progress or watch.callback is not None
        # The host's side must not keep `watch.operands`, which may be tracers.
        self._channel = Channel(functools.partial(_show, self._bar, watch.callback)) if calls_host else None

    def start(self, x: PyTree, info: Info) -> Log:
        """Return the log of a run that has yet to take a step."""
        length = self._watch.history_length
        history = (
            jax.tree.map(lambda a: lax.broadcast(a, (length,)), self._record(x, info)) if length else None
        )
        return Log(history, None if self._channel is None else jnp.int32(0))

    def iterate(
        self,
        condition: Callable[[State], jax.Array],
        step: Callable[[State], State],
        state: State,
        report: Callable[[State], tuple[PyTree, Info]],
        log: Log,
        monitoring: tuple[Any, Any] = (None, None),
        while_loop: Callable[..., Any] = control_flow.while_loop,
    ) -> _Carry[State]:
        """Repeat `step` while `condition` holds, and show `report(state)` after each counted iteration.

        `monitoring` is `(update, monitors)`, where `update(monitors, before, after)` follows each step.
        """
        update, monitors = monitoring
        if not (self._watch.history_length or self._channel or monitors):
            return _Carry(while_loop(condition, step, state), log, monitors)

        def watched_step(carry: _Carry[State]) -> _Carry[State]:
            stepped = step(carry.state)
            x, info = report(stepped)
            # Under `vmap` finished batch elements keep stepping, and their callbacks keep firing.
            active = condition(carry.state) & jnp.any(info.iterations != report(carry.state)[1].iterations)
            log = self._notify(self.write(carry.log, x, info), x, info, active)
            return _Carry(
                stepped, log, update(carry.monitors, carry.state, stepped) if monitors else monitors
            )

        return while_loop(lambda carry: condition(carry.state), watched_step, _Carry(state, log, monitors))

    def finish(self, log: Log, x: PyTree, info: InfoT) -> InfoT:
        """Tell the host that the run has ended. Return `info` with its history, padded to the end."""
        if self._channel:
            self._channel.send((Figures.of(info), None), log.messages, is_last=True)
        if log.history is None:
            return info
        last = jnp.minimum(jnp.max(info.iterations), self._watch.history_length - 1)

        def pad(entries: jax.Array, final: jax.Array) -> jax.Array:
            return jnp.where(lax.broadcasted_iota(last.dtype, entries.shape, 0) < last, entries, final[None])

        return dataclasses.replace(info, history=jax.tree.map(pad, log.history, self._record(x, info)))

    def _record(self, x: PyTree, info: Info) -> Any:
        return info._record(x if self._watch.iterates else None)

    def write(self, log: Log, x: PyTree, info: Info) -> Log:
        """Set the history's entry for the iteration that `info` reports."""
        if log.history is None:
            return log
        # The index is clamped, so a run longer than the history keeps overwriting the last entry.
        write = lambda entries, a: lax.dynamic_update_index_in_dim(entries, a, jnp.max(info.iterations), 0)
        return log._replace(history=jax.tree.map(write, log.history, self._record(x, info)))

    def _notify(self, log: Log, x: PyTree, info: Info, active: jax.Array) -> Log:
        """Send the host this iteration, if there is a callback or the bar is due for an update."""
        if (channel := self._channel) is None:
            return log
        figures = Figures.of(info)
        if self._bar and self._watch.callback is None:
            is_due = active & self._bar.is_due(figures.iterations)
            # Under `vmap` both branches run, so the host checks `is_due` again.
            lax.cond(is_due, lambda: channel.send((figures, None), log.messages, is_due), lambda: None)
        else:
            is_due = active
            channel.send((figures, (x, info, *self._watch.operands)), log.messages, is_due)
        return log._replace(messages=log.messages + is_due.astype(jnp.int32))


def _show(bar: Bar | None, callback: Opaque | None, messages: Sequence[Message], is_idle: bool) -> None:
    """Pass messages to the callback and the bar. Each holds figures, and the callback's arguments."""
    for message in messages:
        figures, arguments = message.batch
        if bar:
            bar.note(message.source, jax.tree.map(message.own, figures))
        if callback and not message.is_last:
            callback.value(*message.as_arrays(arguments))
    if bar:
        bar.draw(is_final=is_idle)


def running(state: Any) -> jax.Array:
    """Tell whether any system in `state` has yet to end."""
    return jnp.any(state.status == Status.RUNNING)
