"""A neutral pytree node that stands in for each node of one of the caller's classes.

A registered class may convert or check its leaves in its constructor, or overload `==` and `!=`. JAX's
transformations, and our own code, rebuild pytrees from types, symbolic zeros and other placeholders, which
such a class refuses. So these classes stay outside the library:

- `replace_classes` is applied to the caller's vectors, and to what the caller's functions return.
- `restore_classes` is applied to the arguments of the caller's functions, and to results.

Both return a pytree that needs no change as it is, so it does no harm to apply either twice.
"""

import dataclasses
import functools
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxcg.core.struct import PyTree

T = TypeVar("T")
P = ParamSpec("P")

_PLAIN_CONTAINERS = frozenset({dict, list, tuple, type(None), OrderedDict, defaultdict})


@dataclasses.dataclass(frozen=True)
class _Node:
    """One node of the caller's without its children: its class, its static data, and their keys."""

    kind: type
    structure: Any
    keys: tuple[Any, ...] = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        # This is how the node appears in a message about two structures that differ.
        return f"{self.kind.__name__}, {self.structure.node_data()[1]!r}"


@jax.tree_util.register_pytree_with_keys_class
class StandIn:
    """A node with the children and the key paths of the caller's, which takes anything as a child."""

    def __init__(self, node: _Node, children: Iterable[PyTree]) -> None:
        self.node, self.children = node, tuple(children)

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], _Node]:
        return self.children, self.node

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, PyTree]], _Node]:
        return list(zip(self.node.keys, self.children, strict=True)), self.node

    @classmethod
    def tree_unflatten(cls, node: _Node, children: Iterable[PyTree]) -> "StandIn":
        return cls(node, children)

    def __repr__(self) -> str:
        return f"{self.node.kind.__name__}({', '.join(map(repr, self.children))})"


def is_callers_class(node: Any) -> bool:
    """Tell whether `node` is a pytree node that runs code of the caller's when it is rebuilt."""
    kind = type(node)
    if kind in _PLAIN_CONTAINERS or jax.tree_util.all_leaves([node]):
        return False
    # A named tuple has no constructor of its own, but a subclass of one may.
    is_named_tuple = kind.__bases__ == (tuple,) and "_make" in vars(kind)
    return not (is_named_tuple or _is_ours(node))


def replace_classes(v: PyTree) -> PyTree:
    """Return `v` with a `StandIn` for each node of one of the caller's classes."""
    return _convert(v, is_callers_class, _stand_in_for)


def restore_classes(v: PyTree) -> PyTree:
    """Undo `replace_classes`. The leaves must be arrays or tracers."""
    return _convert(v, _is_stand_in, _rebuilt)


def has_stand_ins(v: PyTree) -> bool:
    """Tell whether `v` holds a `StandIn`."""
    return any(map(_is_stand_in, jax.tree.leaves(v, is_leaf=_is_stand_in)))


def class_name(v: PyTree) -> str:
    """Return the name of the class of `v` as the caller knows it, for a message."""
    return (v.node.kind if _is_stand_in(v) else type(v)).__name__


def given_classes(fun: Any, vectors: int = 1) -> Any:
    """Return a function of the caller's that gets its first `vectors` arguments in the caller's classes."""
    if not callable(fun):
        return fun  # It is None, or a mistake that a later check names.
    return lambda *args: fun(*map(restore_classes, args[:vectors]), *args[vectors:])


def on_stand_ins(fun: Any, vectors: int = 1) -> Any:
    """Like `given_classes`, and replace the classes in the result."""
    if not callable(fun):
        return fun
    return lambda *args: replace_classes(given_classes(fun, vectors)(*args))


def returns_classes(fun: Callable[P, T]) -> Callable[P, T]:
    """Make a public function return its result in the caller's classes."""

    @functools.wraps(fun)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return restore_classes(fun(*args, **kwargs))

    return call


def accepts_classes(product: Callable[[T, PyTree], PyTree]) -> Callable[[T, PyTree], PyTree]:
    """Let the `__call__` of a square operator that works on stand-ins also take the caller's classes.

    The result has stand-ins if the operand has, as inside a solver, and otherwise the caller's classes.
    """

    @functools.wraps(product)
    def call(self: T, v: PyTree) -> PyTree:
        replaced = replace_classes(v)
        return product(self, v) if replaced is v else restore_classes(product(self, replaced))

    return call


def _is_ours(node: Any) -> bool:
    return type(node).__module__.startswith("jaxcg.")


def _is_stand_in(node: Any) -> bool:
    return type(node) is StandIn


def _convert(v: PyTree, is_chosen: Callable[[Any], bool], convert: Callable[[Any], Any]) -> PyTree:
    """Apply `convert` to the outermost chosen nodes. Return `v` itself if there are none."""
    if isinstance(v, jax.Array):
        return v
    # One of our operators, as a result or in an aux, keeps the stand-ins that it holds.
    is_leaf = lambda node: is_chosen(node) or (callable(node) and _is_ours(node))
    nodes, structure = jax.tree.flatten(v, is_leaf=is_leaf)
    if not any(map(is_chosen, nodes)):
        return v
    return jax.tree.unflatten(structure, [convert(node) if is_chosen(node) else node for node in nodes])


def _stand_in_for(node: Any) -> StandIn:
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda other: other is not node)
    keys = tuple(path[0] for path, _ in children)
    return StandIn(_Node(type(node), structure, keys), (replace_classes(child) for _, child in children))


def _rebuilt(stand_in: StandIn) -> PyTree:
    children = [restore_classes(child) for child in stand_in.children]
    if not any(leaf is None for leaf in jax.tree.leaves(stand_in, is_leaf=lambda leaf: leaf is None)):
        return stand_in.node.structure.unflatten(children)
    # An optimiser's state has None in place of a frozen leaf. A class that refuses None, or makes a leaf of
    # it, cannot hold that, and keeps its stand-in.
    try:
        node = stand_in.node.structure.unflatten(children)
    except (TypeError, ValueError, AttributeError, AssertionError):
        return stand_in
    return node if len(jax.tree.leaves(node)) == len(jax.tree.leaves(stand_in)) else stand_in
