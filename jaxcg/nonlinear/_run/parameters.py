"""The part of a model that a solver may move, and the caller's functions as functions of that part."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector, same_shape
from jaxcg.core.derivatives import perturbed
from jaxcg.core.leaf_packing import Packing
from jaxcg.core.loop import Watch
from jaxcg.core.modes import failure
from jaxcg.core.prefixes import spread
from jaxcg.core.staging import Opaque
from jaxcg.core.stand_ins import given_classes, replace_classes, restore_classes
from jaxcg.core.struct import PyTree
from jaxcg.nonlinear._run.function import as_arguments
from jaxcg.preconditioners._resolve import fitted


@dataclasses.dataclass(frozen=True)
class Parameters:
    """A pytree, and for each leaf True, False or an array that tells which entries may move.

    In the moving part a leaf that is frozen as a whole is None, and any other frozen entry is zero. With a
    `packing`, the moving part is packed as well. The pytrees that the methods return have stand-ins for the
    caller's classes.
    """

    structure: Any
    leaves: list[Any]
    masks: list[Any]
    name: str
    packing: Packing | None = None

    @classmethod
    def of(cls, params: PyTree, mask: Any, name: str = "params") -> "Parameters":
        """Let the floating-point entries move where `mask` is true."""
        leaves, structure = jax.tree.flatten(replace_classes(params))
        masks = [
            m if _is_float(a) else False for a, m in zip(leaves, _masks(params, mask, name), strict=True)
        ]
        if all(m is False for m in masks):
            raise ValueError(
                f"Nothing is left to train. `{name}` needs a float whose `mask` is True: integers are "
                "frozen, so convert them with `astype(float)`."
            )
        return cls(structure, leaves, masks, name)

    @classmethod
    def of_start(
        cls, x0: PyTree, mask: Any, fun: Callable[..., Any], args: Any, name: str = "x0"
    ) -> "Parameters":
        """Like `of`, but in a start of plain numbers an integer may stand for a float."""
        leaves, structure = jax.tree.flatten(replace_classes(x0))
        floats = list(map(_is_float, leaves))
        if mask is None and (all(floats) or not any(floats)):
            # `as_vector` promotes integers, and refuses the rest.
            return cls(structure, jax.tree.leaves(as_vector(x0, name)), [True] * len(leaves), name)
        if not any(floats):
            return cls.of(as_vector(x0, name), mask, name)
        parameters = cls.of(x0, mask, name)
        if mask is not None or callable(x0) or not all(map(_is_number, leaves)):
            return parameters
        masks = [is_float or _is_unknown(fun, args, parameters, i) for i, is_float in enumerate(floats)]
        return dataclasses.replace(parameters, masks=masks)

    def packed(self) -> "Parameters":
        """Return the parameters with the small leaves of their moving part packed, if they have many."""
        # A list of numbers is often meant as an array. It stays as it is, for `UserFunction` to explain.
        if type(part := self.unpacked_part()) is list and all(
            jnp.ndim(a) == 0 for a in jax.tree.leaves(part)
        ):
            return self
        return dataclasses.replace(self, packing=Packing.of(part))

    @property
    def whole(self) -> bool:
        """Whether the moving part is the parameters as they are."""
        return self.packing is None and all(m is True for m in self.masks)

    def pack(self, v: PyTree) -> PyTree:
        """Return a vector such as `unpacked_part` gives, in the form that `part` gives."""
        return v if self.packing is None else self.packing.pack(v)

    def unpack(self, v: PyTree) -> PyTree:
        """Undo `pack`."""
        return v if self.packing is None else self.packing.unpack(v)

    def part(self, v: PyTree = None, name: str | None = None) -> PyTree:
        """Return the moving part of the parameters, or of a pytree `v` that is shaped like them."""
        return self.pack(self.unpacked_part(v, name))

    def unpacked_part(self, v: PyTree = None, name: str | None = None) -> PyTree:
        """Like `part`, without the packing."""
        leaves = self.leaves if v is None else self._leaves_of(v, name)
        kept = [
            None if m is False else as_vector(a, name or self.name)
            for a, m in zip(leaves, self.masks, strict=True)
        ]
        if v is not None:
            same_shape(self.structure.unflatten(kept), name or self.name, self.unpacked_part(), self.name)
        return self.structure.unflatten(
            a if a is None else _select(m, a, 0) for a, m in zip(kept, self.masks, strict=True)
        )

    def merge(self, x: PyTree) -> PyTree:
        """Return the parameters whose moving part is `x`."""
        return self._merged(x, self.leaves)

    def embed(self, v: PyTree, integers: bool = False) -> PyTree:
        """Return a vector of the moving part among zeros, and None for what is no float (or integer)."""
        has_zero = _is_number if integers else _is_float
        return self._merged(v, [jnp.zeros_like(a) if has_zero(a) else None for a in self.leaves])

    def taken_by(self, fun: Any, vectors: tuple[int, ...] = ()) -> Any:
        """Return `fun(params, ...)` as a function of the moving part. Further `vectors` are embedded."""
        fun = given_classes(fun, vectors=1 + max(vectors, default=0))
        if self.whole or not callable(fun):
            return fun
        return lambda x, *args: fun(
            self.merge(x), *(self.embed(a) if i in vectors else a for i, a in enumerate(args, 1))
        )

    def block(self, M: Any, name: str = "M", integers: bool = False, symmetric: bool = True) -> Any:
        """Return the block of an operator that acts on the moving part."""
        if self.whole or M is None:
            return M
        M = fitted(M, self.embed(self.part(), integers), self.name, name, symmetric)
        return lambda v: self.part(M(self.embed(v, integers)), f"{name}(v)")

    def shown_by(self, watch: Watch) -> Watch:
        """Return a `Watch` whose callback gets whole parameters. What is traced must travel as an operand."""
        if self.whole or watch.callback is None:
            return watch
        callback, (given, structure) = watch.callback.value, jax.tree.flatten((self.leaves, self.masks))
        traced = {i: a for i, a in enumerate(given) if tree.is_traced(a)}
        known = [None if i in traced else a for i, a in enumerate(given)]
        blank = dataclasses.replace(self, leaves=[], masks=[])

        def show(x: PyTree, info: Any, traced: dict[int, Any]) -> None:
            leaves, masks = jax.tree.unflatten(structure, [traced.get(i, a) for i, a in enumerate(known)])
            callback(*dataclasses.replace(blank, leaves=leaves, masks=masks).result(x, info))

        return dataclasses.replace(watch, callback=Opaque(show), operands=(traced,))

    def result(self, x: PyTree, info: Any) -> tuple[PyTree, Any]:
        """Return what a solver found for the moving part, in terms of the whole."""
        if self.whole:
            return x, info
        if info.history is not None and info.history.x is not None:
            info = dataclasses.replace(info, history=info.history._replace(x=self.merge(info.history.x)))
        if getattr(info, "active", None) is not None:
            zeros = [jnp.zeros_like(a, np.int8) if _is_float(a) else None for a in self.leaves]
            info = dataclasses.replace(info, active=self._merged(info.active, zeros))
        return self.merge(x), info

    def _leaves_of(self, v: PyTree, name: str | None) -> list[Any]:
        try:
            return self.structure.flatten_up_to(replace_classes(v))
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}` must have the structure of `{self.name}`, {self.structure}, not "
                f"{jax.tree.structure(v)}."
            ) from None

    def _merged(self, part: PyTree, frozen: list[Any]) -> PyTree:
        moving, pairs = iter(jax.tree.leaves(self.unpack(part))), zip(self.masks, frozen, strict=True)
        return self.structure.unflatten(a if m is False else _select(m, next(moving), a) for m, a in pairs)


def _dtype(a: Any) -> Any:
    return np.dtype(type(a)) if type(a) in (bool, int, float, complex) else getattr(a, "dtype", None)


def _has_dtype(a: Any, *kinds: Any) -> bool:
    # A class such as `jnp.float32`, kept as a model's setting, has a `dtype` too.
    return (
        not isinstance(a, type) and _dtype(a) is not None and any(jnp.issubdtype(_dtype(a), k) for k in kinds)
    )


def _is_float(a: Any) -> bool:
    return _has_dtype(a, np.inexact)


def _is_number(a: Any) -> bool:
    return _has_dtype(a, np.number, np.bool_)


def _is_unknown(fun: Callable[..., Any], args: Any, parameters: Parameters, i: int) -> bool:
    """Tell whether `fun` takes a float for the integer leaf `i`, and has a derivative in it."""
    leaf, seen = parameters.leaves[i], []

    def note(primals: Any, tangents: Any) -> Any:
        seen.append(perturbed(tangents))
        return primals[0], tree.zeros_like(primals[0])

    output = jax.custom_jvp(lambda y: y)
    output.defjvp(note, symbolic_zeros=True)

    def at(a: jax.Array) -> Any:
        leaves = [
            a if j == i else as_vector(b, "x0") if _is_float(b) else jnp.asarray(b)
            for j, b in enumerate(parameters.leaves)
        ]
        y = fun(restore_classes(parameters.structure.unflatten(leaves)), *as_arguments(args))
        return output([b for b in jax.tree.leaves(y) if _is_float(b)])

    if (
        not _has_dtype(leaf, np.integer)
        or failure(lambda a: jax.jvp(at, (a,), (a,)), as_vector(leaf, "x0"))
        or not any(seen)
    ):
        return False
    if type(leaf) is not int and not getattr(leaf, "weak_type", False):
        path = jax.tree_util.keystr(jax.tree.leaves_with_path(parameters.merge(parameters.part()))[i][0])
        warnings.warn(
            f"`x0{path}` holds integers, and is fitted as floats. Convert it with `astype(float)` to say "
            "so, or pass `mask=True` to hold every integer fixed.",
            stacklevel=5,
        )
    return True


def _select(mask: Any, moving: jax.Array, frozen: Any) -> jax.Array:
    if mask is True:
        return moving
    with jax.numpy_rank_promotion("allow"):
        return jnp.where(mask, moving, jnp.asarray(frozen, moving.dtype))


def _masks(params: PyTree, mask: Any, name: str) -> list[Any]:
    """Return True, False or a boolean array for each leaf."""
    # An Equinox module of booleans is callable too.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        mask = mask(restore_classes(params))
    masks = [False if m is None else m for m in spread(True if mask is None else mask, params, "mask", name)]
    if not all(_has_dtype(m, np.bool_) for m in masks):
        raise TypeError("`mask` must hold booleans: True for what is trained, and False for what is frozen.")
    return [m if isinstance(m, jax.Array) or np.ndim(m) else bool(m) for m in masks]
