"""Each preconditioner that `auto` may choose for a definite matrix, as a series of estimates of its time.

The numbers in them were fitted to profiles on a CPU. Times on the host are in nanoseconds for each entry.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxcg.operators.dense import Dense
from jaxcg.preconditioners._auto.search import Estimate, quickest
from jaxcg.preconditioners._auto.task import Task, Wishes
from jaxcg.preconditioners._multigrid import algebraic
from jaxcg.preconditioners._multigrid.modes import modes
from jaxcg.preconditioners._shared.base import Preconditioner
from jaxcg.preconditioners._shared.matrix import HostMatrix, UnsolvableError, divisors, to_device
from jaxcg.preconditioners._shared.trial import Forecast, forecasts
from jaxcg.preconditioners._supernodal import fronts
from jaxcg.preconditioners._triangular import ict
from jaxcg.preconditioners._triangular.factor import SWEEPS
from jaxcg.preconditioners._triangular.ordering import is_tangled, minimum_degree
from jaxcg.preconditioners.block_jacobi import block_jacobi
from jaxcg.preconditioners.cholesky import analyse, factorise
from jaxcg.preconditioners.fsai import fsai
from jaxcg.preconditioners.jacobi import Jacobi
from jaxcg.preconditioners.multigrid import is_constant, of_grid_matrix, of_set_up
from jaxcg.preconditioners.nystrom import nystrom

LAPLACIAN = "`A` is like a Laplacian"

# A trial ends after this many iterations.
_LONGEST_TRIAL = 200
# It also ends once it has taken this share of the time that it predicts.
_TRIAL_SHARE = 0.25
# An iteration in SciPy takes about this many times as long as a compiled one.
_HOST_SLOWDOWN = 3
# What every solve has to compile, whatever its preconditioner.
_KERNELS_OF_CG = 50
# The forecast of an unfinished trial is optimistic, by up to this factor.
_UNCERTAINTY = 2
# New values may weaken multigrid, but not a complete factor. So the estimated time of a multigrid solve is
# multiplied by this factor.
_WEAKENING = 1.25
# This factor is used instead if the values will change by orders of magnitude.
_WEAKENING_IF_CHANGING = 3
# A complete factor may take this multiple of the memory of the matrix in compressed rows, or else these
# bytes.
_MOST_MEMORY, _NEGLIGIBLE_MEMORY = 10, 2**23
# The default of `incomplete_cholesky`, and the most entries that are ordered for it.
_FILL_FACTOR, _MOST_ORDERED = 3.0, 5_000_000
# The most unknowns to factorise densely.
_LARGEST_DENSE_FACTOR = 2048


def for_sparse(matrix: HostMatrix, wishes: Wishes) -> Preconditioner:
    """Return the quickest preconditioner for a checked sparse matrix."""
    task = Task(matrix.csr, matrix.dtype, wishes)
    near_null, block_size = modes(matrix, wishes.near_null, None)
    trial, same_trial = itertools.tee(_trial_of_jacobi(task))
    candidates = [_jacobi(task, trial)]
    if np.count_nonzero(matrix.csr.indices != matrix.rows):
        may_be_grid = wishes.may_be_grid and task.is_smooth and is_constant(near_null, block_size)
        candidates += [_grid_multigrid(task, matrix)] if may_be_grid else []
        candidates += [_aggregation_multigrid(task, matrix, near_null, block_size)]
        # A sparse factorisation is full of indexed access, which is slow on a TPU.
        candidates += [] if task.platform == "tpu" else [_cholesky(task, matrix)]
        if task.platform != "cpu":
            candidates.append(_fsai(task, matrix, same_trial))
        elif not task.stays_on_device:
            candidates.append(_incomplete_cholesky(task, matrix))
    return quickest(candidates, task.workload)


def for_dense(A: Dense, dense: np.ndarray, wishes: Wishes) -> Preconditioner:
    """Return the quickest preconditioner for a checked dense matrix."""
    task = Task(dense, dense.dtype, wishes)
    return quickest([_jacobi(task, _trial_of_jacobi(task)), _for_dense(task, A)], task.workload)


def _tried(
    task: Task, trial: Iterator[Forecast], estimate: Callable[[float], Estimate], uncertainty: float = np.inf
) -> Iterator[Estimate]:
    """Yield the `estimate` for the iterations that a trial forecasts, as it goes on.

    With a finite `uncertainty`, the candidate may win before its trial has ended.
    """
    for done, needed, has_ended, is_informed in trial:
        so_far = estimate(needed)
        whole = task.workload.time(so_far) + task.compilation(_KERNELS_OF_CG, 0)
        spent = _HOST_SLOWDOWN * estimate(done).solve
        if has_ended:
            yield so_far
        elif done >= _LONGEST_TRIAL or (is_informed and spent > _TRIAL_SHARE * whole):
            yield estimate(_UNCERTAINTY * needed)
        else:
            yield so_far._replace(uncertainty=uncertainty if is_informed else np.inf)


def _trial_of_jacobi(task: Task) -> Iterator[Forecast]:
    if task.stays_on_device and not task.wishes.solves:
        # The present values say nothing about Jacobi's pace on later ones. This is CG's default limit.
        yield Forecast(0, 10 * task.size, has_ended=True, is_informed=True)
        return
    inverse = 1 / divisors(task.A)
    for forecast in forecasts(
        task.A.__matmul__, inverse.__mul__, task.size, task.dtype, 20, by_spectrum=True
    ):
        # A short trial underestimates a hard system. Each iteration spreads information across one edge of
        # the graph, so such a system needs at least as many iterations as the graph's diameter.
        is_hard = forecast.needed > _LONGEST_TRIAL
        yield forecast._replace(needed=max(forecast.needed, task.diameter)) if is_hard else forecast


def _jacobi(task: Task, trial: Iterator[Forecast]) -> Iterator[Estimate]:
    build = lambda: to_device(Jacobi(1 / abs(divisors(task.A))), task.dtype)
    reason = "no other preconditioner would repay its cost"
    return _tried(
        task, trial, lambda count: Estimate(0, 0, task.iteration, count * task.iteration, build, reason)
    )


def _multigrid_solve(task: Task, iterations: float) -> float:
    """A cycle and its iteration make five products with `A`, four of them in single precision."""
    weakening = (
        _WEAKENING_IF_CHANGING if task.wishes.changing else _WEAKENING if task.workload.refreshes else 1
    )
    return weakening * iterations * task.time(launches=45, entries=4.5 * task.traffic)


def _multigrid_refresh(task: Task, launches: int, passes: float) -> float:
    # The eigenvectors of the last matrix take a few milliseconds on any device.
    return task.time(launches, passes * task.entries) + 4e6


def _grid_multigrid(task: Task, matrix: HostMatrix) -> Iterator[Estimate]:
    """Its own set-up finds out whether the matrix is a stencil on which it needs about ten iterations."""
    refresh, solve = _multigrid_refresh(task, launches=120, passes=40), _multigrid_solve(task, 9)
    estimate = Estimate(150 * task.entries, task.compilation(70, 140), refresh, solve, reason=LAPLACIAN)
    yield estimate
    if (M := of_grid_matrix(matrix)) is not None:
        yield estimate._replace(set_up=0, build=lambda: M)


def _aggregation_multigrid(
    task: Task, matrix: HostMatrix, near_null: Any, block_size: int
) -> Iterator[Estimate]:
    refresh, compilation = _multigrid_refresh(task, launches=700, passes=100), task.compilation(70, 150)
    suits = task.is_smooth or task.wishes.near_null is not None
    at_best = (13 if is_constant(near_null, block_size) else 20) if suits else 60
    yield Estimate(500 * task.entries, compilation, refresh, _multigrid_solve(task, at_best))
    try:
        found = algebraic.set_up(matrix, near_null, block_size)
    except UnsolvableError:
        if suits:
            raise
        return
    reason = LAPLACIAN if suits else "it did best in a trial"
    if block_size > 1 and task.wishes.near_null is None:
        reason += f". A node has {block_size} unknowns: rigid-body modes as `near_null` would help"
    build, hierarchy = lambda: of_set_up(matrix, found), found.hierarchy
    A = hierarchy.levels[0].matrix if hierarchy.levels else matrix.csr
    yield from _tried(
        task,
        forecasts(A.__matmul__, hierarchy.cycle, task.size, task.dtype, patience=6),
        lambda count: Estimate(
            250 * task.entries, compilation, refresh, _multigrid_solve(task, count), build, reason
        ),
        # Unlike Jacobi, multigrid keeps about the pace of its first few iterations.
        _UNCERTAINTY,
    )


def _cholesky(task: Task, matrix: HostMatrix) -> Iterator[Estimate]:
    def estimate(set_up: float, work: float, stored: float, batches: int, iterations: int = 1) -> Estimate:
        solve = iterations * (task.time(7 * batches, 3 * stored) + 2 * task.iteration)
        # NumPy computes the first factor, at a third of the speed of a compiled CPU.
        return Estimate(
            set_up + work / 10,
            task.compilation(10 * batches, 25 * batches),
            task.time(30 * batches, flops=work),
            solve,
        )

    # A planar mesh is about the best case for nested dissection.
    work_for_an_entry, batches = 500 * task.size**0.25, int(np.log2(task.size) / 2)
    yield estimate(600 * task.entries, work_for_an_entry * task.entries, 6 * task.entries, batches)
    # `analyse` first counts only the work on the separators, which is at most 1/40 of the total. It stops
    # early if even the longest trial of multigrid would be quicker.
    most_time = 2 * _multigrid_solve(task, _UNCERTAINTY * _LONGEST_TRIAL)
    if (tiers := analyse(matrix, most_time / task.speeds.flop / 40)) is None:
        return
    stored, width = fronts.stored_entries(tiers), matrix.dtype.itemsize
    indices = 4 * (fronts.index_count(tiers) + 2 * task.entries)
    room = max(_MOST_MEMORY * task.entries * (width + 4) - indices, _NEGLIGIBLE_MEMORY)
    # A factor that is rounded to single precision needs about four iterations.
    is_rounded = stored * width > room
    if is_rounded and (np.finfo(matrix.dtype).bits == 32 or stored * width > 2 * room):
        return
    found = estimate(
        150 * task.entries, fronts.work(tiers), stored, len(fronts.shapes(tiers)), 4 if is_rounded else 1
    )
    yield found._replace(
        build=lambda: factorise(matrix, tiers, np.float32 if is_rounded else None),
        reason="its complete factor is quick to refresh, and stays exact",
    )


def _incomplete_cholesky(task: Task, matrix: HostMatrix) -> Iterator[Estimate]:
    """SuperLU computes this factor on the host, also in a refresh. Its two loops compile quickly."""
    compilation, room = task.compilation(25, 5), _FILL_FACTOR * task.entries
    factorisation = lambda fill: 700 * min(fill, 3 * room) + 2e6

    def predicted(ordering_time: float, fill: float) -> Estimate:
        iterations = max(1, fill / room) ** 2
        solve = iterations * (task.iteration + 1.2 * min(fill, room))
        return Estimate(ordering_time + factorisation(fill), compilation, factorisation(fill), solve)

    if task.entries > _MOST_ORDERED:
        return
    # The fill of a planar mesh grows slowly with its size.
    yield predicted(
        700 * task.entries, task.entries * (1 if task.is_like_a_chain else 0.7 * task.size**0.125)
    )
    if is_tangled(matrix.csr):
        return
    ordering = minimum_degree(matrix.csr)
    yield predicted(0, ordering.fill)
    # If a cheap factor is too large, drop the entries below 1e-10, which leaves one iteration, or else 1e-5.
    is_cheap = ict.is_cheap(ordering, matrix.csr)
    tolerances = [1e-3] if not is_cheap else [0.0] if ordering.fill <= room else [1e-10, 1e-5]
    M, cut = ict.threshold(matrix, ordering, tolerances, _FILL_FACTOR, SWEEPS)
    reason = (
        "its Cholesky factor is cheap" if is_cheap else "a complete factor is too large, and it beat Jacobi"
    )
    each = task.iteration + M.factor.cost()
    estimate = lambda count: Estimate(
        0, compilation, factorisation(ordering.fill), count * each, lambda: M, reason
    )
    if is_cheap:
        yield estimate(1 if cut < 1e-9 else 2 + 150 * cut**0.5)
    else:
        apply = lambda r: np.asarray(M(r.astype(task.dtype)))
        yield from _tried(
            task, forecasts(task.A.__matmul__, apply, task.size, task.dtype, patience=20), estimate
        )


def _fsai(task: Task, matrix: HostMatrix, trial_of_jacobi: Iterator[Forecast]) -> Iterator[Estimate]:
    """It takes half of Jacobi's iterations on a mesh and a quarter elsewhere, with two more products."""
    refresh = task.time(40, flops=task.entries**3 / task.size**2)
    reason = "an accelerator does best with products only"
    estimate = lambda count: Estimate(
        300 * task.entries,
        task.compilation(50, 40),
        refresh,
        (5 + count / (2 if task.is_smooth else 4)) * 2 * task.iteration,
        lambda: fsai(matrix),
        reason,
    )
    return _tried(task, trial_of_jacobi, estimate)


def _for_dense(task: Task, A: Dense) -> Iterator[Estimate]:
    """The inverse factor; or for a large matrix whose rows are of like size, Nyström's approximation."""
    size, diagonal, compilation = task.size, divisors(task.A), task.compilation(50, 40)
    if size <= _LARGEST_DENSE_FACTOR:
        work, build = task.time(40, flops=size**3), lambda: block_jacobi(A, size)
        yield Estimate(
            work, compilation, work, 3 * task.iteration, build, "`A` is dense and small enough to factorise"
        )
    elif diagonal.max() <= 100 * diagonal.min():
        # At this rank an iteration costs a quarter more, if that. It typically needs fifteen or more.
        rank = min(size // 16, 500)
        work, build = task.time(60, flops=4 * rank * size**2), lambda: nystrom(A, rank)
        yield Estimate(work, compilation, work, 20 * task.iteration, build, "`A` is dense and large")
