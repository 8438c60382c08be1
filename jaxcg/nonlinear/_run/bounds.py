"""From the caller's `bounds` to a `Box` on the moving parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector
from jaxcg.core.prefixes import spread
from jaxcg.core.stand_ins import replace_classes
from jaxcg.core.struct import PyTree
from jaxcg.nonlinear._run.box import Box
from jaxcg.nonlinear._run.parameters import Parameters


def box_of(bounds: Any, parameters: Parameters) -> Box | None:
    """Check the structure of `bounds`, and their values unless those are traced."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = bounds.lb, bounds.ub
    whole = parameters.structure.unflatten(parameters.leaves)
    # For two unknowns, SciPy's list of pairs has the shape of ours, and another meaning.
    pairs = isinstance(bounds, list) and all(isinstance(side, tuple) and len(side) == 2 for side in bounds)
    if pairs or not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(f"`bounds` must be the pair `(lower, upper)`. {_advice(whole)}")
    paths, structure = jax.tree.flatten_with_path(parameters.unpacked_part())
    bounds = _none_as_infinity(bounds[0], -np.inf, whole), _none_as_infinity(bounds[1], np.inf, whole)
    given = zip(*(spread(side, whole, "bounds", "x0") for side in bounds), parameters.masks, strict=True)
    moving = [entry for entry in given if entry[2] is not False]
    limits = [
        _leaf(a, jax.tree_util.keystr(path), *entry) for entry, (path, a) in zip(moving, paths, strict=True)
    ]
    return Box(*(parameters.pack(jax.tree.unflatten(structure, side)) for side in zip(*limits, strict=True)))


def _advice(x0: PyTree) -> str:
    """Say how to turn bounds that are given unknown by unknown into two sides that fit `x0`."""
    if not hasattr(x0, "shape"):
        return (
            "Each side has the structure of `x0`. For a pytree `pairs` with a `(min, max)` in place of each "
            "leaf of `x0`, pass `tuple(jax.tree.map(lambda _, p: p[i], x0, pairs) for i in (0, 1))`."
        )
    sides = "np.transpose(pairs)" if x0.ndim == 1 else "np.transpose(pairs).reshape(2, *np.shape(x0))"
    return f"For a list of `(min, max)` pairs, as SciPy's `minimize` takes, pass `tuple({sides})`."


def _none_as_infinity(side: Any, infinity: float, x0: PyTree) -> Any:
    """Replace a None that is an entry of an array, or of a list that stands for one."""

    def entry(a: Any) -> Any:
        if not (isinstance(a, np.ndarray) and a.dtype == object):
            return a
        return np.array([infinity if b is None else b for b in a.flat]).reshape(a.shape)

    if isinstance(side, list | tuple) and hasattr(x0, "shape"):
        side = jax.tree.map(lambda a: infinity if a is None else a, side, is_leaf=lambda a: a is None)
    return jax.tree.map(entry, replace_classes(side))


def _leaf(like: jax.Array, at: str, lower: Any, upper: Any, mask: Any) -> tuple[jax.Array, jax.Array]:
    sides = [-np.inf if lower is None else lower, np.inf if upper is None else upper]
    known = [np.asarray(jax.device_get(a)) for a in sides if not tree.is_traced(a)]
    if not all(jnp.issubdtype(a.dtype, np.number) or a.dtype == bool for a in known):
        raise TypeError(f"The `bounds` of `x0{at}` must be numbers. Use None or an infinity for no bound.")
    if any(map(jnp.iscomplexobj, sides)):
        raise TypeError(f"`bounds` must be real, but those of `x0{at}` are complex.")
    if jnp.iscomplexobj(like) and not (len(known) == 2 and all(np.isinf(a).all() for a in known)):
        raise TypeError(
            f"`x0{at}` is complex and cannot have `bounds`. Give it None, or split it into two real leaves."
        )
    if any(np.isnan(a).any() for a in known):
        raise ValueError(f"The `bounds` of `x0{at}` hold a NaN. Use None or an infinity for no bound.")
    if len(known) == 2:
        low, high = np.broadcast_arrays(*known)
        if (empty := (low > high) | (low == np.inf) | (high == -np.inf)).any():
            raise ValueError(
                f"The `bounds` of `x0{at}` leave no room: a lower one is {low[empty][0]:g} and its upper "
                f"one is {high[empty][0]:g}. Pass `(lower, upper)`, in that order."
            )

    def typed(a: Any, free: float) -> jax.Array:
        a = as_vector(a, "bounds").astype(jnp.finfo(like.dtype).dtype)
        a = a.reshape((1,) * (like.ndim - a.ndim) + a.shape)
        # A frozen entry is zero in the moving part, whatever its bounds.
        return a if mask is True else jnp.where(jnp.broadcast_to(mask, like.shape), a, free)

    return typed(sides[0], -np.inf), typed(sides[1], np.inf)
