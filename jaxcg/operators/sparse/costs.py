"""The choice of a layout: the design whose product is estimated to be quickest.

Only the pattern counts, never the values, so that new values never need a new program.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcg.core.devices import set_up_platform
from jaxcg.operators.sparse.layouts import Design, strips_of
from jaxcg.operators.sparse.pattern import Pattern


class Costs(NamedTuple):
    """Times, in units of that for streaming one stored value through a multiplication."""

    gather: float  # an indexed read
    scatter: float  # an indexed addition
    kernel: float  # starting a loop
    block: float  # starting the dense product of one strip
    beside_diagonals: float = 0  # added to an indexed read, in a loop that also reads several diagonals


# Fitted to timings of each part alone. XLA vectorises no complex arithmetic on the CPU, which leaves the
# indices little weight, and it has no quick kernel for small complex blocks.
_CPU = Costs(gather=2.3, scatter=10, kernel=1500, block=20, beside_diagonals=1.5)
_CPU_COMPLEX = Costs(gather=0.4, scatter=2.5, kernel=250, block=np.inf)
# Estimates, not timings. On a GPU an index and a read that mostly hits the cache move about as many bytes as
# two values, and a launch lasts as long as streaming several megabytes. A TPU works on whole vectors, and
# indexed access costs it far more.
_GPU = Costs(gather=2, scatter=16, kernel=500_000, block=8)
_TPU = Costs(gather=100, scatter=400, kernel=100_000, block=128)

# Each diagonal, and each column of a one-row strip, is written out in the program and must be compiled.
_MOST_DIAGONALS = 32
_WIDEST_ROW = 24
_LONGEST_CHUNK_OF_A_ROW = 16
_WIDEST_BLOCK = 256
_LONGEST_CHUNK_OF_A_BLOCK = 32

# From this many entries on, a matrix comes from a CPU's memory and not from its cache. The processor
# prefetches only a few streams, so that a row's entries should then lie together. On quadratic elements that
# halves the time of a product.
_ENTRIES_BEYOND_CACHE = 1_000_000

# These divide the usual numbers of unknowns at a node of a mesh.
_HEIGHTS = (2, 3, 4, 5, 6)
# Heights are first compared on a sample of bands of rows, which each of them divides.
_BAND = 60
_SAMPLED_ENTRIES = 40_000


def best_design(pattern: Pattern, is_complex: bool) -> Design:
    """Return the design for `pattern` on the platform of the set-up."""
    if not len(pattern.indices):
        return Design()
    costs = {"cpu": _CPU_COMPLEX if is_complex else _CPU, "tpu": _TPU}.get(set_up_platform(), _GPU)
    best = min(_with_diagonals(pattern, costs))
    design = min([best, *_with_blocks(pattern, costs, to_beat=best[0])])[1]
    is_streamed = set_up_platform() == "cpu" and len(pattern.indices) >= _ENTRIES_BEYOND_CACHE
    return design._replace(interleaved=not is_streamed)


def _with_diagonals(pattern: Pattern, costs: Costs) -> Iterator[tuple[float, Design]]:
    """Yield designs of one-row strips that store more and more of the fullest diagonals."""
    size, rows = pattern.shape[0], pattern.rows
    counts = np.bincount(pattern.indices - rows + size)
    present = np.flatnonzero(counts)
    fullest = present[np.argsort(-counts[present], kind="stable")[:_MOST_DIAGONALS]]
    fills = counts[fullest] / size
    ranks = pattern.find_diagonals((fullest - size).tolist())
    for number in {int(np.sum(fills > least)) for least in (1, 0.9, 0.6, 1 / (1 + costs.gather), 0)}:
        offsets = tuple(sorted(int(k) for k in fullest[:number] - size))
        lengths = np.bincount(rows[(ranks < 0) | (ranks >= number)], minlength=size)
        cost, design = _best_widths(lengths, 1, costs)
        cost += (number > 1) * size * design.width * costs.beside_diagonals
        # A shifted diagonal also tests its bounds, or reads a padded copy of the vector.
        yield cost + size * (number + 0.2 * np.count_nonzero(offsets)), design._replace(offsets=offsets)


def _with_blocks(pattern: Pattern, costs: Costs, to_beat: float) -> Iterator[tuple[float, Design]]:
    """Yield designs with the two most promising heights, if they have a chance."""
    total, size = len(pattern.indices), pattern.shape[0]
    if total * (1 + costs.gather / max(_HEIGHTS)) + size * costs.block / max(_HEIGHTS) >= to_beat:
        return
    rows, columns = pattern.rows, pattern.indices
    bands = np.random.default_rng(0).random(-(-size // _BAND)) < _SAMPLED_ENTRIES / total
    bands[rows[total // 2] // _BAND] = True
    sample = np.flatnonzero(bands[rows // _BAND])

    def without_padding(height: int) -> float:
        occupied = len(strips_of(rows[sample], columns[sample], pattern.shape, height)[0].indices)
        return occupied * total / len(sample) * _column_cost(height, costs) + size / height * costs.block

    for cost, height in sorted((without_padding(height), height) for height in _HEIGHTS)[:2]:
        if cost < to_beat:
            lengths = np.diff(strips_of(rows, columns, pattern.shape, height)[0].indptr)
            yield _best_widths(lengths, height, costs)


def _column_cost(height: int, costs: Costs) -> float:
    # For a block, the entries of the vector are first copied side by side.
    return costs.gather + height + (height > 1)


def _best_widths(lengths: np.ndarray, height: int, costs: Costs) -> tuple[float, Design]:
    """Return the best division between padding and overflow for strips with these numbers of columns."""
    strips, column = len(lengths), _column_cost(height, costs)
    lengths, counts = np.unique(lengths, return_counts=True)
    if height == 1:
        widest, longest, line, kernels = _WIDEST_ROW, _LONGEST_CHUNK_OF_A_ROW, 0.0, 0
    else:
        widest, longest, line, kernels = _WIDEST_BLOCK, _LONGEST_CHUNK_OF_A_BLOCK, costs.block, 1
    width, chunk = np.ogrid[: min(widest, lengths[-1]) + 1, 1 : longest + 1]
    chunks = np.stack([-(-np.maximum(lengths - width, 0) // c) @ counts for c in chunk[0]], axis=1)

    padded = strips * (width * column + line) + kernels * costs.kernel
    overflow = chunks * (chunk * column + line + height * costs.scatter) + (2 + kernels) * costs.kernel
    cost = padded + (chunks > 0) * overflow
    best = np.unravel_index(np.argmin(cost), cost.shape)
    return float(cost[best]), Design((), height, int(best[0]), int(best[1]) + 1)
