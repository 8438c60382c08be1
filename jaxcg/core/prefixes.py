"""Options such as `mask` that are a prefix of a pytree, with leaves that broadcast to its leaves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.stand_ins import replace_classes
from jaxcg.core.struct import PyTree


def spread(prefix: Any, params: PyTree, name: str, params_name: str) -> list[Any]:
    """Return, for each leaf of `params`, the leaf of `prefix` that stands for it, or None."""
    if isinstance(prefix, list | tuple) and hasattr(params, "shape"):
        prefix = jnp.asarray(prefix) if tree.is_traced(prefix) else np.asarray(prefix)
    prefix, params = replace_classes(prefix), replace_classes(params)
    structure: Any
    leaves, structure = jax.tree.flatten(prefix, is_leaf=lambda a: a is None)
    try:
        sizes = [len(jax.tree.leaves(part)) for part in structure.flatten_up_to(params)]
    except (ValueError, TypeError) as error:
        # Flax NNX wraps the leaves for `init` and not for `update`, so that no mask is a prefix of both.
        leaves = jax.tree.leaves(prefix)
        if len(leaves) != len(jax.tree.leaves(params)) or not _same_paths(prefix, params):
            raise ValueError(
                f"`{name}` must have the structure of `{params_name}`, or of a prefix of it. {error}"
            ) from None
        sizes = [1] * len(leaves)
    values = [a for a, size in zip(leaves, sizes, strict=True) for _ in range(size)]
    for a, (path, b) in zip(values, jax.tree.leaves_with_path(params), strict=True):
        shape, full = getattr(a, "shape", ()), getattr(b, "shape", ())
        if len(shape) > len(full) or any(
            m != 1 and m != n for m, n in zip(shape[::-1], full[::-1], strict=False)
        ):
            at = jax.tree_util.keystr(path)
            raise ValueError(
                f"`{name}` has shape {shape} where `{params_name}{at}` has {full}. It must broadcast to that."
            )
    return values


def _same_paths(prefix: PyTree, params: PyTree) -> bool:
    pairs = zip(jax.tree.leaves_with_path(prefix), jax.tree.leaves_with_path(params), strict=True)
    return all(a[: len(b)] == b[: len(a)] for (a, _), (b, _) in pairs)
