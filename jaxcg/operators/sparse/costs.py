"""The choice of a layout: the design whose product is estimated to be quickest.

Only the pattern counts, never the values, so that new values never need a new program.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxcg.operators.sparse.layouts import Design, tiles_of
from jaxcg.operators.sparse.pattern import Pattern


class Costs(NamedTuple):
    """Times, in units of that for streaming one stored value through a multiplication."""

    gather: float  # one indexed read
    scatter: float  # one indexed addition
    kernel: float  # starting a loop
    strip: float  # starting the dense product of one strip of tiles


# Fitted to timings of each part alone.
_CPU = Costs(gather=2.5, scatter=12, kernel=1500, strip=25)
# Estimates, not timings. On a GPU an index and a read that mostly hits the cache move about as many bytes as
# two values, and a launch lasts as long as streaming several megabytes. A TPU works on whole vectors, and
# indexed access costs it far more.
_GPU = Costs(gather=2, scatter=16, kernel=500_000, strip=8)
_TPU = Costs(gather=100, scatter=400, kernel=100_000, strip=128)

# Each diagonal, and each place in a strip of single entries, is written out in the program and must be compiled.
_MOST_DIAGONALS = 32
_WIDEST_UNROLLED = 24
_LONGEST_UNROLLED_CHUNK = 16
_WIDEST_TILED = 128

# Two, three and six unknowns to a node are usual in mechanics, and powers of two fill vector registers.
_TILES = ((2, 1), (2, 2), (3, 1), (3, 3), (4, 1), (4, 2), (4, 4), (6, 1), (6, 3), (6, 6), (8, 1), (8, 8))
# Tiles are compared on a sample of bands of rows, with a height that every tile divides.
_BAND = 24
_SAMPLED_ENTRIES = 40_000


def choose(pattern: Pattern, is_complex: bool) -> Design:
    """Return the design for `pattern` on the default backend."""
    costs = {"cpu": _CPU, "tpu": _TPU}.get(jax.default_backend(), _GPU)
    if not len(pattern.indices):
        return Design()
    candidates = list(_with_diagonals(pattern, costs))
    # XLA has no quick kernel for small complex matrix products.
    if not is_complex:
        candidates += _with_tiles(pattern, costs, to_beat=min(candidates)[0])
    return min(candidates)[1]


def _with_diagonals(pattern: Pattern, costs: Costs) -> Iterator[tuple[float, Design]]:
    """Yield designs of single entries that store more and more of the fullest diagonals."""
    height, rows = pattern.shape[0], pattern.rows
    counts = np.bincount(pattern.indices - rows + height)
    present = np.flatnonzero(counts)
    fullest = present[np.argsort(-counts[present], kind="stable")[:_MOST_DIAGONALS]]
    fills = counts[fullest] / height
    ranks = pattern.find_diagonals(fullest - height)
    for number in {int(np.sum(fills > least)) for least in (1, 0.9, 0.6, 1 / (1 + costs.gather), 0)}:
        offsets = tuple(sorted(int(k) for k in fullest[:number] - height))
        lengths = np.bincount(rows[(ranks < 0) | (ranks >= number)], minlength=height)
        cost, design = _best_widths(lengths, (1, 1), costs)
        # Shifted diagonals read a padded copy of the vector.
        padding = costs.kernel + height if any(offsets) else 0
        yield cost + number * height + padding, design._replace(offsets=offsets)


def _with_tiles(pattern: Pattern, costs: Costs, to_beat: float) -> Iterator[tuple[float, Design]]:
    """Yield the design with the most promising tile, if it has a chance."""
    rows, columns, total = pattern.rows, pattern.indices, len(pattern.indices)
    bands = np.random.default_rng(0).random(-(-pattern.shape[0] // _BAND)) < _SAMPLED_ENTRIES / total
    bands[rows[total // 2] // _BAND] = True
    sample = np.flatnonzero(bands[rows // _BAND])[: 4 * _SAMPLED_ENTRIES]

    def estimate(tile: tuple[int, int]) -> float:
        tiles, _ = tiles_of(rows[sample], columns[sample], pattern.shape, tile)
        unpadded = len(tiles.indices) * total / len(sample) * _tile_cost(tile, costs)
        return unpadded + tiles.shape[0] * costs.strip

    for cost, tile in sorted((estimate(tile), tile) for tile in _TILES)[:3]:
        if cost < to_beat:
            yield _best_widths(np.diff(tiles_of(rows, columns, pattern.shape, tile)[0].indptr), tile, costs)


def _tile_cost(tile: tuple[int, int], costs: Costs) -> float:
    height, run = tile
    # The entries of the vector that a block needs are first copied side by side.
    return costs.gather + height * run + (run if height > 1 else 0)


def _best_widths(lengths: np.ndarray, tile: tuple[int, int], costs: Costs) -> tuple[float, Design]:
    """Return the best division between padding and overflow for strips with these numbers of tiles."""
    strips, height, each = len(lengths), tile[0], _tile_cost(tile, costs)
    lengths, counts = np.unique(lengths, return_counts=True)
    widest, longest = (_WIDEST_UNROLLED, _LONGEST_UNROLLED_CHUNK) if height == 1 else (_WIDEST_TILED, 32)
    width, chunk = np.ogrid[: min(widest, lengths[-1]) + 1, 1 : longest + 1]
    chunks = -(-np.maximum(lengths - width[..., None], 0) // chunk[..., None]) @ counts

    line, kernels = (0, 1) if height == 1 else (costs.strip, 2)
    padded = (width > 0) * (strips * (width * each + line) + (kernels - 1) * 2 * costs.kernel)
    overflow = (
        chunks * (chunk * each + line + costs.scatter + height) + (chunks > 0) * (kernels + 1) * costs.kernel
    )
    cost = padded + overflow
    best = np.unravel_index(np.argmin(cost), cost.shape)
    return float(cost[best]), Design((), tile, int(best[0]), int(best[1]) + 1)
