"""A share's rows of one level on the host, and the rows of other shares that lie near them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcg.operators.distributed.exchange import ask
from jaxcg.operators.distributed.rows import Rows
from jaxcg.preconditioners._multigrid.aggregation import Blocks
from jaxcg.preconditioners._multigrid.galerkin import diagonals_of, numbered_entries
from jaxcg.preconditioners._shared.matrix import look_up


class Part(NamedTuple):
    """The rows of one `share`, of which the first `count` are real. All shares' arrays have the same lengths.

    Attributes:
        numbers: A CSR matrix with the columns of all shares, of positions in `values`.
        values: A zero, followed by the entries.
        shifts: For each node and unknown, what regularisation has added to the diagonal.
    """

    share: int
    count: int  # type: ignore[assignment]
    numbers: Any
    values: np.ndarray
    near_null: np.ndarray
    shifts: np.ndarray

    @classmethod
    def of_product(
        cls, share: int, A: Blocks, names: np.ndarray, length: int, near_null: Any, shifts: Any, shares: int
    ) -> "Part":
        """Take the first rows of `A`, whose nodes have these `names`, with `length` values in all."""
        own, size = A.numbers()[: shifts.size], shifts.shape[1]
        columns = names[own.indices // size] * size + own.indices % size
        numbers = type(own)((own.data, columns, own.indptr), (shifts.size, shares * shifts.size))
        values = np.pad(numbered_entries(A.data), (0, length - 1 - A.data.size))
        padded = np.pad(near_null, ((0, shifts.size - len(near_null)), (0, 0)))
        return cls(share, len(near_null), numbers.sorted_indices(), values, padded, shifts)

    @property
    def diagonal(self) -> np.ndarray:
        """The positions in `values` of each node's diagonal block."""
        own = np.arange(self.shifts.size).reshape(self.shifts.shape)
        return look_up(self.numbers, own[:, :, None], self.share * own.size + own[:, None, :])

    def raised(self, by: np.ndarray) -> "Part":
        """Add to the diagonal."""
        values = self.values.copy()
        values[diagonals_of(self.diagonal)] += by
        return self._replace(values=values)


def _filled(numbers: Any, values: np.ndarray) -> Any:
    return type(numbers)((values[numbers.data], numbers.indices, numbers.indptr), numbers.shape)


class Overlap(NamedTuple):
    """The matrix on a share's `nodes` and on those within three links. The first `whole` have their rows.

    `numbers` counts from 1 through the `entries`, which are positions among the values of all shares.
    """

    nodes: np.ndarray
    whole: int
    numbers: Any
    entries: np.ndarray
    values: np.ndarray

    def blocks(self) -> Blocks:
        return Blocks.of(_filled(self.numbers, self.values), self.numbers.shape[0] // len(self.nodes))

    def known(self) -> Any:
        """Return the matrix on the nodes that have their rows."""
        size = self.whole * self.numbers.shape[0] // len(self.nodes)
        return _filled(self.numbers[:size, :size], self.values)


def on_overlaps(
    rows: Rows, near: Sequence[Overlap], arrays: Sequence[list[np.ndarray]]
) -> list[list[np.ndarray]]:
    """Extend each own share's arrays, which have an entry for each node, to the nodes of its overlap."""
    found = ask(
        rows, len(arrays[0][0]), [np.sort(o.nodes) for o in near], lambda k, own: [a[own] for a in arrays[k]]
    )
    ranks = (np.argsort(np.argsort(o.nodes)) for o in near)
    return [[a[rank] for a in own] for rank, own in zip(ranks, found, strict=True)]


def rows_of_nodes(rows: Rows, parts: Sequence[Part], nodes: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
    """Fetch for each own share some nodes' rows: their lengths, columns, `Overlap.entries` and values."""
    count, size = parts[0].shifts.shape

    def answer(k: int, own: np.ndarray) -> list[np.ndarray]:
        part = parts[k]
        found = part.numbers[(own[:, None] * size + np.arange(size)).ravel()]
        entries = part.share * len(part.values) + found.data.astype(int)
        return [np.diff(found.indptr), found.indices.astype(int), entries, part.values[found.data]]

    return ask(rows, count, nodes, answer)


def overlaps(rows: Rows, parts: Sequence[Part]) -> list[Overlap]:
    import scipy.sparse

    count, size = parts[0].shifts.shape
    layers = [[part.share * count + np.arange(count)] for part in parts]
    fetched: list[list[Any]] = [[] for _ in parts]
    for _ in range(3):
        for k, found in enumerate(rows_of_nodes(rows, parts, [own[-1] for own in layers])):
            fetched[k].append(found)
            layers[k].append(np.setdiff1d(found[1] // size, np.concatenate(layers[k])))
    result = []
    for own, found in zip(layers, fetched, strict=True):
        nodes = np.concatenate(own)
        lengths, columns, entries, values = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(nodes)
        columns = order[np.searchsorted(nodes[order], columns // size)] * size + columns % size
        indptr = np.cumsum(np.pad(lengths, (1, size * len(own[-1]))))
        arrays = (a.astype(np.int32) for a in (np.arange(1, len(values) + 1), columns, indptr))
        numbers = scipy.sparse.csr_array(tuple(arrays), (size * len(nodes),) * 2).sorted_indices()
        result.append(Overlap(nodes, len(nodes) - len(own[-1]), numbers, entries, np.pad(values, (1, 0))))
    return result
