"""Reverse communication: a compiled program that stops whenever it needs a function of the caller's.

A callback would not do. XLA may run it on a thread of its own, where `np.errstate`, Ctrl-C and JAX's
configuration do not reach, an exception loses its type, and a function that uses JAX can deadlock.

A program asks its questions within loops of `control_flow`. At a question, each loop around it ends, and
keeps the state that its current trip began with. The next call runs the same program from the top. Its loops
start from the states that were kept, and so reach the same question, which now has its answer.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.struct import PyTree

_RESUMING, _RUNNING, _WAITING = map(np.int32, range(3))
# Each array that a call takes or returns costs a microsecond, as copying this many numbers does.
_LARGEST_PACKED = 1_000
_PROGRAMS_KEPT = 128

_trace: contextvars.ContextVar[Any] = contextvars.ContextVar("trace")


def ask(topic: int, *vectors: jax.Array) -> jax.Array:
    """Within a program, ask about one or two vectors. The answer is a number followed by a vector."""
    return _trace.get().ask(topic, jnp.stack([vectors[0], vectors[-1]]))


def is_waiting() -> jax.Array:
    """Within a program, tell whether a question is unanswered, so that what follows from it means nothing."""
    trace = _trace.get()
    return trace.status.mode == _WAITING if isinstance(trace, _Frame) else jnp.bool_(False)


class Run:
    """A run of `program(x0, *args)`, which is a module-level function, and returns a pytree of real arrays.

    Attributes:
        topic: That of the pending question, or None once the program has ended.
        vectors: Its two vectors.
    """

    def __init__(self, program: Callable[..., PyTree], x0: np.ndarray, *args: PyTree) -> None:
        leaves, structure = jax.tree.flatten((x0, *args))
        leaves = list(map(np.asarray, leaves))
        with _OwnConfiguration():
            types = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves)
            start, self._resume, self._results = _compiled(program, structure, types)
            self._held = start(*leaves)
        self._size = x0.size
        self.answer(0.0, 0.0)

    def answer(self, number: Any, vector: Any) -> None:
        """Answer the pending question, and run to the next."""
        answer = np.empty(1 + self._size)
        answer[0], answer[1:] = number, vector
        with _OwnConfiguration():
            self._held, report = self._resume(self._held, answer)
            self._report = report = np.asarray(report)
        self.topic = None if report[0] < 0 else int(report[0])
        self.vectors = report[1 : 1 + 2 * self._size].reshape(2, -1)

    def result(self) -> PyTree:
        """Return the program's result, with each unfinished loop as its last whole trip left it."""
        structure, places = self._results
        return structure.unflatten([self._report[at].reshape(shape) for at, shape in places])


class _OwnConfiguration:
    """Enables float64 and transfers, and turns off `jax_debug_nans`, since pending results may be NaN."""

    def __enter__(self) -> None:
        self._contexts: tuple[Any, ...] = (
            jax.enable_x64(True),
            jax.transfer_guard_host_to_device("allow"),
            jax.transfer_guard_device_to_host("allow"),
            jax.debug_nans(False),
            jax.debug_infs(False),
        )
        for context in self._contexts:
            context.__enter__()

    def __exit__(self, *details: Any) -> None:
        for context in self._contexts:
            context.__exit__(*details)


class _Site(NamedTuple):
    """A question or a loop: the types of what it keeps, and the sites within that lead to a question."""

    types: PyTree
    inner: "dict[int, _Site]"


class _Survey:
    """Finds the sites of a program, by tracing one trip of each loop."""

    def __init__(self) -> None:
        self.sites: dict[int, _Site] = {}
        self._count = 0

    def ask(self, topic: int, vectors: jax.Array) -> jax.Array:
        answer = jnp.zeros(1 + vectors.shape[1])
        self.sites[self._count], self._count = _Site(_types(answer), {}), self._count + 1
        return answer

    def loop(self, condition: Any, step: Any, state: PyTree) -> PyTree:
        sites, count, self.sites, self._count = self.sites, self._count, {}, 0
        state = tree.strong(step(tree.strong(state)))
        if self.sites:
            sites[count] = _Site(_types(state), self.sites)
        self.sites, self._count = sites, count + 1
        return state


class _Status(NamedTuple):
    mode: jax.Array
    pending: jax.Array  # The number of the question that waits for its answer.
    topic: jax.Array
    vectors: jax.Array


@dataclasses.dataclass
class _Frame:
    """The trace of a program, or of one trip of a loop. `kept` has `(value, kept within)` for each site."""

    sites: dict[int, _Site]
    kept: dict[int, Any]
    status: _Status
    answer: jax.Array
    numbers: dict[int, int]  # Of the questions, by the `id` of their sites.
    count: int = -1

    def ask(self, topic: int, vectors: jax.Array) -> jax.Array:
        self.count += 1
        status, number = self.status, self.numbers.setdefault(id(self.sites[self.count]), len(self.numbers))
        answered = (status.mode == _RESUMING) & (status.pending == number)
        asked = _Status(_WAITING, np.int32(number), np.int32(topic), vectors)  # type: ignore[arg-type]
        passed = status._replace(mode=jnp.where(answered, _RUNNING, status.mode))
        self.status = tree.where(status.mode == _RUNNING, asked, passed)
        self.kept[self.count] = jnp.where(answered, self.answer, self.kept[self.count][0]), {}
        return self.kept[self.count][0]

    def loop(self, condition: Any, step: Any, state: PyTree) -> PyTree:
        self.count += 1
        if (site := self.sites.get(self.count)) is None:
            with _tracing(None):
                return lax.while_loop(condition, step, state)

        def trip(carry: Any) -> Any:
            state, kept, status = carry
            with _tracing(frame := _Frame(site.inner, dict(kept), status, self.answer, self.numbers)):
                stepped = step(state)
            return tree.where(frame.status.mode == _WAITING, state, stepped), frame.kept, frame.status

        before, kept = self.kept[self.count]
        state = tree.where(self.status.mode == _RESUMING, before, state)
        going = lambda carry: condition(carry[0]) & (carry[2].mode != _WAITING)
        state, kept, self.status = lax.while_loop(going, trip, (state, kept, self.status))
        self.kept[self.count] = state, kept
        return state


@contextlib.contextmanager
def _tracing(trace: Any) -> Iterator[None]:
    tokens = _trace.set(trace), control_flow.loop_tracer.set(trace and trace.loop)
    try:
        yield
    finally:
        for token in tokens:
            token.var.reset(token)


@functools.lru_cache(_PROGRAMS_KEPT)
def _compiled(program: Callable[..., PyTree], structure: Any, types: tuple[Any, ...]) -> tuple[Any, Any, Any]:
    """Return the functions that start and resume a run, and where each part of the result is in a report."""
    arguments, size = structure.unflatten(types), types[0].size
    with _tracing(survey := _Survey()):
        results = jax.eval_shape(lambda args: program(*args), arguments)
    first = lambda arguments: (arguments, _blank(survey.sites), np.int32(-1))
    held_types = jax.eval_shape(first, arguments)

    leaves, layout = jax.tree.flatten(results)
    ends = 1 + 2 * size + np.cumsum([a.size for a in leaves])
    places = [(slice(int(end - a.size), int(end)), a.shape) for a, end in zip(leaves, ends, strict=True)]

    def advance(held: Any, answer: jax.Array) -> tuple[Any, jax.Array]:
        arguments, kept, pending = _unpacked(held, held_types)
        mode = jnp.where(pending < 0, _RUNNING, _RESUMING)
        status = _Status(mode, pending, jnp.int32(-1), jnp.zeros((2, size)))
        with _tracing(frame := _Frame(survey.sites, kept, status, answer, {})):
            result = program(*arguments)
        report = _joined(jax.tree.leaves((frame.status.topic, frame.status.vectors, result)))
        return _packed((arguments, frame.kept, frame.status.pending)), report

    def resume(held: Any, answer: jax.Array) -> tuple[Any, jax.Array]:
        # A loop of one trip, since no report begins with NaN. XLA makes one CPU kernel of a small loop, where
        # a hundred would wake its threads and take three times as long.
        unset = lambda carry: jnp.isnan(carry[1][0])
        return lax.while_loop(
            unset, lambda carry: advance(carry[0], answer), (held, jnp.full(ends[-1], jnp.nan))
        )

    start = jax.jit(lambda *leaves: _packed(first(structure.unflatten(leaves)))).lower(*types).compile()
    resumed = jax.jit(resume).lower(
        jax.eval_shape(_packed, held_types), jax.ShapeDtypeStruct((1 + size,), float)
    )
    return start, resumed.compile(), (layout, places)


def _blank(sites: dict[int, _Site]) -> dict[int, Any]:
    return {i: (tree.zeros_like(site.types), _blank(site.inner)) for i, site in sites.items()}


def _types(v: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), v)


def _joined(leaves: list[Any]) -> jax.Array:
    """Float64 holds every int32 and boolean exactly."""
    return jnp.concatenate([jnp.ravel(a).astype(float) for a in leaves])


def _packed(v: PyTree) -> tuple[jax.Array, list[jax.Array]]:
    leaves = jax.tree.leaves(v)
    small = _joined([a for a in leaves if a.size <= _LARGEST_PACKED])
    return small, [a for a in leaves if a.size > _LARGEST_PACKED]


def _unpacked(packed: tuple[jax.Array, list[jax.Array]], types: PyTree) -> PyTree:
    sizes = [math.prod(t.shape) for t in jax.tree.leaves(types)]
    small, large = iter(lax.split(packed[0], [n for n in sizes if n <= _LARGEST_PACKED])), iter(packed[1])
    leaf = lambda t: next(large) if t.size > _LARGEST_PACKED else next(small).reshape(t.shape).astype(t.dtype)
    return jax.tree.map(leaf, types)
