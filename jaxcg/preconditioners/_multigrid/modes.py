"""The near-null vectors and the size of a node: the caller's, checked, or their defaults."""

import math
from typing import Any

import jax
import numpy as np

from jaxcg.core.arguments import count, unmasked
from jaxcg.core.stand_ins import replace_classes
from jaxcg.preconditioners._multigrid.aggregation import unknowns_per_node
from jaxcg.preconditioners._shared.matrix import HostMatrix


def checked_near_null(near_null: Any, dtype: np.dtype, *sizes: int) -> np.ndarray | None:
    """Return the vectors as columns, of one of these `sizes`."""
    if near_null is None:
        return None
    near_null = _as_columns(jax.device_get(replace_classes(near_null)), sizes)
    if near_null.ndim != 2 or len(near_null) not in sizes or not near_null.shape[1]:
        raise ValueError(
            f"`near_null` must be a list of vectors of {sizes[0]} entries each, or an array of shape "
            f"({sizes[0]}, k) with the vectors as columns, but has shape {near_null.shape}."
        )
    if not np.isfinite(near_null).all() or (near_null.dtype.kind == "c" and dtype.kind != "c"):
        raise ValueError("`near_null` must be finite, and real if `A` is.")
    return near_null.astype(np.result_type(dtype, float))


def _as_columns(vectors: Any, sizes: tuple[int, ...]) -> np.ndarray:
    """Read a list of pytrees, vectors stacked along a first axis, columns, or one flat vector."""
    if isinstance(vectors, list | tuple) and vectors:
        flat = [
            np.concatenate([np.ravel(unmasked(a, "near_null")) for a in jax.tree.leaves(v)]) for v in vectors
        ]
        if len({len(v) for v in flat}) > 1:
            raise ValueError("The vectors in `near_null` differ in size. Give each the shape of `b`.")
        vectors = np.stack(flat)
    array = np.array(unmasked(vectors, "near_null"))
    if array.ndim == 1:
        return array[:, None]
    length = math.prod(array.shape[1:])
    is_stacked = array.ndim > 1 and length in sizes and len(array) < length and len(array) not in sizes
    return array.reshape(len(array), -1).T if is_stacked else array


def checked_block_size(block_size: Any, size: int) -> int:
    block_size = count(block_size, "block_size")
    if not block_size or size % block_size:
        raise ValueError(f"`block_size` must divide the {size} unknowns, but is {block_size}.")
    return block_size


def translations(unknowns: np.ndarray, block_size: int, dtype: np.dtype) -> np.ndarray:
    """Return these rows of the default modes: a constant for each unknown of a node."""
    return np.eye(block_size, dtype=np.result_type(dtype, float))[unknowns % block_size]


def modes(matrix: HostMatrix, near_null: Any, block_size: int | None) -> tuple[np.ndarray, int]:
    near_null = checked_near_null(near_null, matrix.dtype, matrix.size)
    if block_size is None:
        block_size = unknowns_per_node(matrix.csr, None if near_null is None else near_null.shape[1])
    block_size = checked_block_size(block_size, matrix.size)
    if near_null is None:
        near_null = translations(np.arange(matrix.size), block_size, matrix.dtype)
    return near_null, block_size
