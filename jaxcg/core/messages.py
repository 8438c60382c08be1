"""Messages from compiled code to the host, which are delivered in the order of a run.

`jax.debug.callback` promises no order, and its ordered form is refused on several devices and in a batched
loop. So a run numbers its messages, and the host holds back any that arrives before its predecessor.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core.struct import PyTree

# The shard under `shard_map`, and then the position in each batch of `vmap`. Each source has its own run.
Source = tuple[int, ...]


class Message(NamedTuple):
    """What one run sent. Each leaf of `batch` has one leading axis for each `vmap`, which may have size 1."""

    source: Source
    is_last: bool
    batch: PyTree

    def own(self, leaf: Any) -> Any:
        """Return this run's share of a leaf of `batch`."""
        # Along an axis of size 1, all members of a batch share the value.
        index = tuple(i % size for i, size in zip(self.source[1:], leaf.shape, strict=False))
        # NumPy indexes without a call to the device, but cannot hold a random key.
        return (
            leaf[index] if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) else np.asarray(leaf)[index]
        )

    def as_arrays(self, part: PyTree) -> PyTree:
        """Return this run's share of a part of `batch`, as JAX arrays."""
        return jax.device_put(jax.tree.map(self.own, part)) if self.source[1:] else part


class _Envelope(NamedTuple):
    """What is sent beside the contents: the index of the shard, and the arguments of `Channel.send`."""

    shard: Any
    number: Any
    is_due: Any
    is_last: Any


class Channel:
    """Calls `deliver(messages, is_idle)` on the host. It is idle if every run that it knows of has ended."""

    def __init__(self, deliver: Callable[[Sequence[Message], bool], None]) -> None:
        self._deliver, self._lock = deliver, threading.RLock()
        # By source and number: the messages that came too early, and a True for each run that awaits one.
        # Each entry is a list, since several threads may run one program at once.
        self._held: dict[tuple[Source, int], list[Message]] = {}
        self._expected: dict[tuple[Source, int], list[bool]] = {}
        # The sources whose last message has yet to be delivered.
        self._running: set[Source] = set()

    def send(self, contents: PyTree, number: jax.Array, is_due: Any = True, is_last: bool = False) -> None:
        """Send `contents` if `is_due`. A run numbers the messages that are due from 0, and marks its last."""
        axes = jax.sharding.get_abstract_mesh().manual_axes
        envelope = _Envelope(lax.axis_index(axes) if axes else 0, number, is_due, is_last)
        _call_once_for_a_batch(self.receive, jax.tree.map(jnp.asarray, envelope), contents)

    def receive(self, envelope: _Envelope, batch: PyTree) -> None:
        """Deliver the messages of a batch, and those that waited for them."""
        # A number is a scalar, so all its axes are those of the batches.
        shapes = [a.shape[: np.ndim(envelope.number)] for a in jax.tree.leaves((envelope, batch))]
        shard, number, is_due, is_last = (np.broadcast_to(a, np.broadcast_shapes(*shapes)) for a in envelope)
        with self._lock:
            ready: list[Message] = []
            for lane in map(tuple, np.argwhere(is_due).tolist()):
                ready += self._released(
                    Message((int(shard[lane]), *lane), is_last[lane], batch), int(number[lane])
                )
            if ready:
                self._deliver(ready, not self._running and not self._held)

    def _released(self, message: Message, number: int) -> list[Message]:
        """Take in a message, and return those of its source whose turn has come."""
        source = message.source
        if number > 0 and not _take(self._expected, (source, number)):
            self._held.setdefault((source, number), []).append(message)
            return []
        released = [message]
        while not released[-1].is_last:
            number += 1
            if (following := _take(self._held, (source, number))) is None:
                self._expected.setdefault((source, number), []).append(True)
                self._running.add(source)
                return released
            released.append(following)
        self._running.discard(source)
        return released


def _take(queues: dict[Any, list[Any]], key: Any) -> Any:
    """Remove and return the first entry under `key`, or return None."""
    first, *rest = queues.pop(key, [None])
    if rest:
        queues[key] = rest
    return first


def _call_once_for_a_batch(fun: Callable[..., None], *args: PyTree) -> None:
    """Like `jax.debug.callback`, which under `vmap` would make one call for each member, in any order."""

    @jax.custom_batching.custom_vmap
    def call(args: PyTree) -> tuple[()]:
        jax.debug.callback(fun, *args)
        return ()

    @call.def_vmap
    def call_for_batch(size: int, is_batched: list[PyTree], args: PyTree) -> tuple[tuple[()], tuple[()]]:
        return call(
            jax.tree.map(lambda a, batched: a if batched else jnp.expand_dims(a, 0), args, is_batched[0])
        ), ()

    call(args)
