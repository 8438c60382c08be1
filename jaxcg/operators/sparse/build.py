"""From a list of entries to an operator. The analysis of recent patterns is remembered."""

import threading
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.devices import set_up_platform, setting_up
from jaxcg.operators.boundary import Boundary, boundary_of_sparse
from jaxcg.operators.sparse.coordinates import Coordinates
from jaxcg.operators.sparse.costs import best_design
from jaxcg.operators.sparse.formats import Entries
from jaxcg.operators.sparse.layouts import Layout, Stored, arrange
from jaxcg.operators.sparse.matrix import Sparse, Structure, as_values, slot_count, split, store
from jaxcg.operators.sparse.pattern import Pattern

_MOST_REMEMBERED = 16
# A remembered entry takes about 25 bytes.
_MOST_REMEMBERED_ENTRIES = 10_000_000


class _Analysis(NamedTuple):
    key: Hashable
    index_arrays: tuple[np.ndarray, ...]
    structure: Structure


_recent: list[_Analysis] = []
_lock = threading.Lock()


def build(entries: Entries, name: str, backend: str | None = None) -> Sparse | Coordinates:
    """Return the operator of these entries. It is concrete if they are, also during a trace."""
    if tree.is_traced(entries.structure):
        return Coordinates.of(entries)
    with setting_up((entries.data, entries.structure), backend):
        structure = _remembered_structure(entries, name)
        has_diagonal = bool(np.all(jax.device_get(structure.diagonal_slots) < slot_count(structure.layout)))
        if not tree.is_traced(entries.data):
            slots, data = jax.device_get((structure.source_slots, entries.data))
            stored = store_on_host(structure.layout, slots, data)
            return Sparse(_to_device(stored), structure, _boundary(structure, stored), has_diagonal)
    data = as_values(entries.data, structure.source_shape)
    return Sparse(
        store(structure.layout, structure.source_slots, data), structure, _boundary(structure), has_diagonal
    )


def _boundary(structure: Structure, stored: Stored | None = None) -> Boundary:
    """Return the form of the matrix. If its values are unknown, each entry counts as a one."""
    if structure.layout.shape[0] != structure.layout.shape[1]:
        return None
    indptr, indices, slots = jax.device_get((structure.indptr, structure.indices, structure.slots))
    values = np.ones(len(slots)) if stored is None else np.concatenate([a.ravel() for a in stored])[slots]
    return boundary_of_sparse(indptr, indices, values)


def store_on_host(layout: Layout, slots: np.ndarray, data: np.ndarray) -> Stored:
    """Like `store`, with nothing to compile."""
    flat = np.zeros(slot_count(layout) + 1, value_type(data.dtype))
    with np.errstate(all="ignore"):
        np.add.at(flat, slots, data.ravel().astype(flat.dtype, copy=False))
    return split(flat[:-1], layout)


def value_type(dtype: np.dtype) -> np.dtype:
    """Return the dtype in which JAX holds such entries. Integers become the default float."""
    if dtype in (np.longdouble, np.clongdouble) or not jnp.issubdtype(dtype, np.inexact):
        dtype = np.dtype(complex if dtype.kind == "c" else float)
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def locate(entries: Entries, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows and columns of the entries that are not padding, and which those are."""
    rows, columns, inside = entries.positions()
    if inside.all():
        return rows, columns, inside
    if not entries.padded:
        at = np.argmin(inside)
        raise ValueError(
            f"`{name}` has shape {entries.shape} but an entry at ({rows[at]}, {columns[at]}). "
            "Indices start at 0."
        )
    return rows[inside], columns[inside], inside


def structure_of(
    pattern: Pattern,
    layout: Layout,
    slots: np.ndarray,
    positions: np.ndarray,
    used: np.ndarray,
    least_entries: int = 0,
) -> Structure:
    """Return the structure, with NumPy leaves. The `used` values of the data go to canonical `positions`."""
    if (missing := slot_count(layout)) >= 2**31:
        raise ValueError("The matrix has too many entries for one device. Use `jaxcg.operators.partition`.")

    def filled(count: int, where: Any, values: np.ndarray, otherwise: int = missing) -> Any:
        result = np.full(count, otherwise, np.int32)
        result[where] = values
        return result

    on_diagonal, count = pattern.rows == pattern.indices, max(len(slots), least_entries)
    return Structure(
        layout,
        indptr=pattern.indptr.astype(np.int32),  # type: ignore[arg-type]
        indices=filled(count, slice(len(slots)), pattern.indices, 0),
        slots=filled(count, slice(len(slots)), slots),
        source_slots=filled(used.size, used.ravel(), slots[positions]),
        diagonal_slots=filled(min(pattern.shape), pattern.indices[on_diagonal], slots[on_diagonal]),
        source_shape=used.shape,
    )


def _analyse(entries: Entries, is_complex: bool, name: str) -> Structure:
    rows, columns, inside = locate(entries, name)
    pattern, positions = Pattern.of(rows, columns, entries.shape)
    layout, slots = arrange(pattern, best_design(pattern, is_complex))
    return structure_of(pattern, layout, slots, positions, inside.reshape(entries.data.shape))


def _remembered_structure(entries: Entries, name: str) -> Structure:
    """Analyse the pattern unless an equal one was seen lately. Contents are compared, not identities."""
    is_complex = entries.data.dtype.kind == "c"
    placement = set_up_platform(), jax.config.jax_default_device, jax.sharding.get_abstract_mesh()  # type: ignore[attr-defined]
    key = entries.locate, entries.padded, entries.shape, entries.data.shape, is_complex, placement
    arrays = jax.device_get(entries.structure)
    with _lock:
        for at, known in enumerate(_recent):
            if known.key == key and all(map(np.array_equal, known.index_arrays, arrays)):
                del _recent[at]
                # The caller may have donated an earlier operator's arrays to `jit`.
                if not any(leaf.is_deleted() for leaf in jax.tree.leaves(known.structure)):
                    _recent.append(known)
                    return known.structure
                break
    structure = _to_device(_analyse(entries, is_complex, name))
    size = lambda structure: structure.source_slots.size + structure.indptr.size
    if size(structure) > _MOST_REMEMBERED_ENTRIES:
        return structure
    with _lock:
        _recent.append(_Analysis(key, tuple(map(np.copy, arrays)), structure))
        while (
            len(_recent) > _MOST_REMEMBERED
            or sum(size(known.structure) for known in _recent) > _MOST_REMEMBERED_ENTRIES
        ):
            del _recent[0]
    return structure


def _to_device(arrays: Any) -> Any:
    with jax.ensure_compile_time_eval():
        return jax.device_put(arrays)
