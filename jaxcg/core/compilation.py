"""`jit` for functions whose arguments may point to the caller's Python objects.

A cache that held such an argument would keep all that it closes over alive, and could not see it change. So
those calls get a `jit` of their own, which goes when they end.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

T = TypeVar("T")
P = ParamSpec("P")

# A compiled solver holds a few hundred memory maps, of which Linux gives a process 65,530.
_PROGRAMS_KEPT = 128


class Opaque:
    """An object of the caller's, such as a callback, in a static field. It compares by identity."""

    _reusable = False

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and other.value is self.value


def compiled(fun: Callable[P, T]) -> Callable[P, T]:
    """Like `jax.jit`, with pytrees as positional arguments and static values as keywords."""

    @functools.wraps(fun)
    def call(*args: P.args, **static: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten(args)
        try:
            jitted = _kept(fun, structure, **static)
        except _NotReusableError:
            jitted = _jitted(fun, structure, static)
        return jitted(*leaves)

    return call


class _NotReusableError(Exception):
    """Keeps a structure out of the cache."""


@functools.lru_cache(_PROGRAMS_KEPT)
def _kept(fun: Callable[..., T], structure: Any, /, **static: Any) -> Callable[..., T]:
    if not _is_reusable(structure):
        raise _NotReusableError
    return _jitted(fun, structure, static)


def _jitted(fun: Callable[..., T], structure: Any, static: dict[str, Any]) -> Callable[..., T]:
    flat = lambda *leaves: fun(*structure.unflatten(leaves), **static)
    flat.__name__ = fun.__name__
    return jax.jit(flat)


def _is_reusable(structure: Any) -> bool:
    """Tell whether no class and no static field in `structure` has a false `_reusable`."""
    kind, static = structure.node_data() or (None, None)
    parts = (kind, *static) if isinstance(static, tuple) else (kind,)
    reusable = all(getattr(part, "_reusable", True) is not False for part in parts)
    return reusable and all(map(_is_reusable, structure.children()))
