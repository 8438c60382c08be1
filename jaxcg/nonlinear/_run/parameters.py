"""The trained part of the parameters, and the caller's functions as functions of that part."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector, require_function, same_shape
from jaxcg.core.struct import PyTree
from jaxcg.operators import as_operator


class Trained:
    """Splits `params` by a mask. In the trained part, a leaf that is frozen as a whole is None."""

    def __init__(self, params: PyTree, mask: Any) -> None:
        leaves = jax.tree.leaves(params)
        self._structure: Any = jax.tree.structure(params)
        self._leaves = [a if isinstance(a, jax.Array) else jnp.asarray(a) for a in leaves]
        self._masks = [
            m if jnp.issubdtype(a.dtype, np.inexact) else False
            for a, m in zip(self._leaves, _mask_leaves(params, mask), strict=True)
        ]
        if all(m is False for m in self._masks):
            raise ValueError(
                "Nothing is left to train. `params` needs a float whose `mask` is True: integers are frozen, "
                "so convert them with `astype(float)`."
            )
        self.x = self._unflatten(as_vector(self._kept(self._leaves), "params"))

    def restrict(self, v: PyTree, name: str) -> PyTree:
        """Return the trained part of a vector shaped like `params`, with zeros for frozen entries."""
        if self._structure != (structure := jax.tree.structure(v)):
            raise ValueError(
                f"`{name}` must have the structure of `params`, {self._structure}, not {structure}."
            )
        part = self._unflatten(as_vector(self._kept(jax.tree.leaves(v)), name))
        same_shape(part, name, self.x, "params")
        return tree.cast(self._zero_frozen(part), self.x)

    def embed(self, v: PyTree) -> PyTree:
        """Return a vector of the trained part in the shape of `params`, with zeros for what is frozen."""
        return self._merged(v, map(jnp.zeros_like, self._leaves))

    def params(self, x: PyTree) -> PyTree:
        """Return the parameters whose trained part is `x`."""
        return self._merged(x, self._leaves)

    def function(self, fun: Callable[..., Any], extra: dict[str, Any], name: str) -> Callable[[PyTree], Any]:
        """Return `fun(params, **extra)` as a function of the trained part."""
        fun = with_keywords(fun, extra, name)
        return lambda x: fun(self.params(x))

    def operator(
        self, build: Callable[..., Any], extra: dict[str, Any], name: str
    ) -> Callable[[PyTree], Any]:
        """Like `function`, for one that returns an operator, of which the trained block is kept."""
        whole = self.function(build, extra, name)
        if all(m is True for m in self._masks):
            return whole

        def block(x: PyTree) -> Callable[[PyTree], PyTree]:
            operator = as_operator(whole(x), name=f"{name}(params)")
            return lambda v: self.restrict(operator(self.embed(v)), f"{name}(params)(v)")

        return block

    def _kept(self, leaves: list[Any]) -> list[Any]:
        return [None if m is False else a for a, m in zip(leaves, self._masks, strict=True)]

    def _unflatten(self, leaves: list[Any]) -> PyTree:
        return self._structure.unflatten(leaves)

    def _zero_frozen(self, part: PyTree) -> PyTree:
        masks = iter(m for m in self._masks if m is not False)
        return jax.tree.map(lambda a: _masked(next(masks), a, 0), part)

    def _merged(self, part: PyTree, frozen: Any) -> PyTree:
        trained = iter(jax.tree.leaves(part))
        pairs = zip(self._masks, frozen, strict=True)
        return self._unflatten([a if m is False else _masked(m, next(trained), a) for m, a in pairs])


def with_keywords(fun: Callable[..., Any], extra: dict[str, Any], name: str) -> Callable[[PyTree], Any]:
    """Give `fun` those of `extra` that it takes. As in optax, the rest may be meant for another transform."""
    require_function(fun, name)
    try:
        signature = inspect.signature(fun)
    except ValueError:
        return lambda first: fun(first, **extra)
    parameters = list(signature.parameters.values())
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        extra = {p.name: extra[p.name] for p in parameters[1:] if p.name in extra}
    try:
        signature.bind(None, **extra)
    except TypeError as error:
        raise TypeError(
            f"`{name}` cannot be called: {error}. Pass its arguments to `update` by keyword."
        ) from None
    return lambda first: fun(first, **extra)


def _masked(mask: Any, trained: jax.Array, frozen: Any) -> jax.Array:
    return trained if mask is True else jnp.where(jnp.broadcast_to(mask, trained.shape), trained, frozen)


def _mask_leaves(params: PyTree, mask: Any) -> list[Any]:
    """Return True, False or a boolean array for each leaf."""
    # An Equinox module of booleans is callable too.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        mask = mask(params)
    structure: Any
    leaves, structure = jax.tree.flatten(True if mask is None else mask)
    try:
        sizes = [len(jax.tree.leaves(part)) for part in structure.flatten_up_to(params)]
    except (ValueError, TypeError) as error:
        # Flax NNX wraps the leaves for `init` and not for `update`, so that no mask is a prefix of both.
        if len(leaves) != len(jax.tree.leaves(params)) or not _same_paths(mask, params):
            raise ValueError(
                f"`mask` must have the structure of `params`, or of a prefix of it. {error}"
            ) from None
        sizes = [1] * len(leaves)
    if not all(jnp.result_type(m) == np.bool_ for m in leaves):
        raise TypeError("`mask` must hold booleans: True for what is trained, and False for what is frozen.")
    leaves = [m if isinstance(m, jax.Array) or np.ndim(m) else bool(m) for m in leaves]
    return [m for m, size in zip(leaves, sizes, strict=True) for _ in range(size)]


def _same_paths(mask: PyTree, params: PyTree) -> bool:
    pairs = zip(jax.tree.leaves_with_path(mask), jax.tree.leaves_with_path(params), strict=True)
    return all(a[: len(b)] == b[: len(a)] for (a, _), (b, _) in pairs)
