"""Multigrid or a complete factor? The choice for a large sparse matrix, by the time of a step.

A step is what a design or Newton loop does with each new set of values: a `refresh`, and two solves.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxcg.preconditioners._multigrid import algebraic
from jaxcg.preconditioners._multigrid.modes import modes
from jaxcg.preconditioners._shared.base import Preconditioner
from jaxcg.preconditioners._shared.matrix import HostMatrix, divisors
from jaxcg.preconditioners._shared.trial import iterations
from jaxcg.preconditioners._supernodal import fronts
from jaxcg.preconditioners.cholesky import analyse, factorise
from jaxcg.preconditioners.multigrid import is_constant, of_grid_matrix, of_set_up

# Nanoseconds on two cores; only their ratios matter. For multigrid: a refresh and an iteration, for each
# entry of the matrix. For a factor: a flop, and a solve for each of its own entries.
_REFRESH, _ITERATION, _FLOP, _SOLVE = 90, 2.8, 1 / 30, 2.2
# What smoothed aggregation takes where it works well, on diffusion and on a system; and the longest trial.
_GOOD_FOR_DIFFUSION, _GOOD_FOR_A_SYSTEM, _LONGEST_TRIAL = 30, 50, 400
# A factor keeps its one iteration whatever the values become, which is worth this much; or this, if they will
# change.
_PREMIUM, _PREMIUM_IF_CHANGING = 1.25, 3
# `M` may keep this multiple of the memory that the matrix takes in compressed rows.
_MOST_MEMORY = 10
# A factor that is stored in single precision needs about this many iterations.
_ROUNDED_ITERATIONS = 4
# The row sums of a Laplacian, over its diagonal, are 0 inside. The boundary adds a little to their mean.
ROW_SUM = 0.15


class Wishes(NamedTuple):
    """What `auto` knows besides the entries."""

    on_cpu: bool
    near_null: Any
    changing: bool
    function: bool = False
    sparsity: Any = None
    definite: bool = True  # whether the solver needs a definite `A`


def is_smooth(csr: Any) -> bool:
    """Tell whether a constant is nearly a null vector, as it is in diffusion and elasticity."""
    is_coupled = abs(csr).sum(axis=1) > abs(csr.diagonal())
    shares = np.abs(csr.sum(axis=1)) / divisors(csr)
    return bool(is_coupled.any() and np.mean(shares[is_coupled]) < ROW_SUM)


def best_for_a_step(
    matrix: HostMatrix, near_null: Any, block_size: int | None, smooth: bool, wishes: Wishes
) -> tuple[Preconditioner, str] | None:
    """Return the choice and its reason; None if `A` is not `smooth` and has no cheap factor either.

    The analyses take a second each, so each is made only if the choice may still depend on it.
    """
    near_null, block_size = modes(matrix, near_null, block_size)
    scalar, entries = is_constant(near_null, block_size), matrix.csr.nnz
    premium = _PREMIUM_IF_CHANGING if wishes.changing else _PREMIUM
    # The time of a step with a factor that would tie with this many iterations of multigrid, and the reverse.
    tie = lambda count: premium * entries * (_REFRESH + 2 * _ITERATION * count)
    iterations_for = lambda time: (time / (premium * entries) - _REFRESH) / (2 * _ITERATION)
    set_up = functools.cache(lambda: algebraic.set_up(matrix, near_null, block_size))

    def converges_within(most: float) -> bool:
        found = set_up().hierarchy
        A = found.levels[0].matrix if found.levels else matrix.csr
        return iterations(A.__matmul__, found.cycle, matrix.size, matrix.dtype, most, patience=6) is not None

    def aggregated(reason: str) -> tuple[Preconditioner, str]:
        if block_size > 1 and wishes.near_null is None:
            reason += f". A node has {block_size} unknowns: rigid-body modes as `near_null` would help"
        return of_set_up(matrix, set_up()), reason

    on_grid = functools.cache(
        lambda: of_grid_matrix(matrix) if smooth and scalar and not wishes.function else None
    )
    good = _GOOD_FOR_DIFFUSION if scalar else _GOOD_FOR_A_SYSTEM
    if smooth and not (wishes.changing and wishes.on_cpu):
        if (M := on_grid()) is not None:
            return M, "`A` is like a Laplacian"
        if not wishes.on_cpu or (scalar and converges_within(good)):
            return aggregated("`A` is like a Laplacian")
    if wishes.on_cpu and (factor := _factor(matrix, tie(_LONGEST_TRIAL))) is not None:
        time, build = factor
        if not smooth or time <= tie(good) or not converges_within(iterations_for(time)):
            return build(), "its complete factor is quick to refresh, and stays exact"
    if not smooth:
        return None
    reason = "a complete factor would be slower, or too large"
    return aggregated(reason) if (M := on_grid()) is None else (M, reason)


def _factor(matrix: HostMatrix, most_time: float) -> tuple[float, Any] | None:
    """Return the time of a step with the complete factor, and how to build it; unless that is too much."""
    # The separators alone are at most a fortieth of the work.
    if (tiers := analyse(matrix, most_time / _FLOP / 40)) is None:
        return None
    stored, entries, size = fronts.stored_entries(tiers), matrix.csr.nnz, matrix.dtype.itemsize
    room = _MOST_MEMORY * entries * (size + 4) - 4 * (fronts.index_count(tiers) + 2 * entries)
    rounded = stored * size > room
    time = _FLOP * fronts.work(tiers) + 2 * _SOLVE * stored * (_ROUNDED_ITERATIONS if rounded else 1)
    if (
        time > most_time
        or stored >= 2**30
        or (rounded and (np.finfo(matrix.dtype).bits == 32 or stored * size > 2 * room))
    ):
        return None
    return time, lambda: factorise(matrix, tiers, np.float32 if rounded else None)
