"""What the shares tell each other: any arrays at set-up, on the host, and fixed entries within a program."""

import functools
import io
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.operators.distributed.rows import Rows
from jaxcg.operators.sparse.layouts import take

# For each own share, the arrays that go to other shares, or that came from them.
Mail = list[dict[int, list[np.ndarray]]]


@functools.partial(jax.jit, static_argnums=(1, 2))
def shift_each(stacked: tuple[jax.Array, ...], rows: Rows, shifts: tuple[int, ...]) -> tuple[jax.Array, ...]:
    """Give each share k, of each array, the part of share k + its shift."""
    return rows.map(lambda parts: tuple(map(rows.shifted, parts, shifts)), stacked)


def deliver(rows: Rows, mail: Mail) -> Mail:
    """Pass arrays from share to share. Between processes they travel through the devices, as unsigned
    integers.
    """
    own, count = rows.own_shares, rows.count
    if rows.stacked_sharding.is_fully_addressable:
        return [{k: sent[share] for k, sent in enumerate(mail) if share in sent} for share in own]
    encoded = [
        [_encode(sent.get((share - shift) % count)) for shift in range(count)]
        for share, sent in zip(own, mail, strict=True)
    ]
    sizes = rows.largest([list(map(len, words)) for words in encoded])
    if not (shifts := tuple(np.flatnonzero(sizes).tolist())):
        return [{} for _ in own]
    padded = [tuple(np.pad(words[k], (0, sizes[k] - len(words[k]))) for k in shifts) for words in encoded]
    received = rows.unstack(shift_each(rows.stack(padded), rows, shifts))
    return [
        {(share + k) % count: _decode(words) for k, words in zip(shifts, parts, strict=True) if words[0]}
        for share, parts in zip(own, received, strict=True)
    ]


def _encode(arrays: list[np.ndarray] | None) -> np.ndarray:
    if arrays is None:
        return np.zeros(0, np.uint32)
    file = io.BytesIO(np.uint32(len(arrays)).tobytes())
    file.seek(0, io.SEEK_END)
    for a in arrays:
        np.save(file, a, allow_pickle=False)
    return np.frombuffer(file.getvalue() + bytes(-file.tell() % 4), np.uint32)


def _decode(words: np.ndarray) -> list[np.ndarray]:
    file = io.BytesIO(words[1:].tobytes())
    return [np.load(file) for _ in range(words[0])]


def _by_owner(items: np.ndarray, length: int) -> dict[int, list[np.ndarray]]:
    owners, starts = np.unique(items // length, return_index=True)
    return {int(k): [part] for k, part in zip(owners, np.split(items % length, starts[1:]), strict=False)}


def ask(
    rows: Rows,
    length: int,
    wanted: Sequence[np.ndarray],
    answer: Callable[[int, np.ndarray], list[np.ndarray]],
) -> list[list[np.ndarray]]:
    """Return for each own share the joined answers about the items that it wants, in rising order.

    Item `i` is number `i % length` of share `i // length`. The `k`-th own share replies `answer(k, numbers)`.
    """
    asked = deliver(rows, [_by_owner(items, length) for items in wanted])
    replies = deliver(rows, [{to: answer(k, *mail[to]) for to in mail} for k, mail in enumerate(asked)])
    nothing = answer(0, np.zeros(0, int))
    return [
        list(map(np.concatenate, zip(nothing, *(mail[owner] for owner in sorted(mail)), strict=True)))
        for mail in replies
    ]


@pytree
class Exchange:
    """Inside `shard_map`, appends to a share's array the entries that it needs of the others'."""

    sent: tuple[Any, ...]
    shifts: tuple[int, ...] = static()
    rows: Rows = static()

    @classmethod
    def of(
        cls, rows: Rows, length: int, wanted: Sequence[np.ndarray]
    ) -> tuple[list["Exchange"], list[Any], int]:
        """Plan for arrays of `length`, given any items as for `ask`.

        Returns:
            For each own share its plan, and where its items will stand; and the length of the results.
        """
        own, count = rows.own_shares, rows.count
        foreign = [np.unique(items[items // length != k]) for k, items in zip(own, wanted, strict=True)]
        distances = [(items // length - k) % count for k, items in zip(own, foreign, strict=True)]
        sizes = rows.largest([np.bincount(d, minlength=count) for d in distances])
        shifts, starts = tuple(np.flatnonzero(sizes).tolist()), length + np.cumsum([0, *sizes])
        asked = deliver(rows, [_by_owner(items, length) for items in foreign])
        plans, places = [], []
        for share, items, far, distance, mail in zip(own, wanted, foreign, distances, asked, strict=True):
            lists = [mail.get((share - k) % count, [np.zeros(0, int)])[0] for k in shifts]
            padded = (np.pad(a, (0, sizes[k] - len(a))) for k, a in zip(shifts, lists, strict=True))
            plans.append(cls(tuple(a.astype(np.uint32) for a in padded), shifts, rows))
            halo = starts[distance] + np.arange(len(far)) - np.searchsorted(far, far - far % length)
            beyond = np.append(halo, [0])[np.searchsorted(far, items)]
            places.append(np.where(items // length == share, items % length, beyond).astype(np.uint32))
        return plans, places, int(starts[-1])

    def __call__(self, x: jax.Array) -> jax.Array:
        parts = (self.rows.shifted(take(x, sent), k) for k, sent in zip(self.shifts, self.sent, strict=True))
        return jnp.concatenate([x, *parts])


def padded_alike(rows: Rows, parts: Sequence[PyTree]) -> list[PyTree]:
    """Pad the NumPy leaves with zeros, and widen indices, until they agree with those of all other shares."""
    leaves = [list(map(np.asarray, jax.tree.leaves(part))) for part in parts]
    sizes = iter(rows.largest([[n for a in own for n in (a.itemsize, *a.shape)] for own in leaves]))
    types = [(next(sizes), [next(sizes) for _ in a.shape]) for a in leaves[0]]

    def padded(a: np.ndarray, itemsize: int, shape: list[int]) -> np.ndarray:
        result = np.zeros(shape, a.dtype if a.itemsize == itemsize else f"{a.dtype.kind}{itemsize}")
        result[tuple(map(slice, a.shape))] = a
        return result

    structure = jax.tree.structure(parts[0])
    return [
        jax.tree.unflatten(structure, [padded(a, *t) for a, t in zip(own, types, strict=True)])
        for own in leaves
    ]
