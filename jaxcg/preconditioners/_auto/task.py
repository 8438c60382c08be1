"""What the estimates start from: the caller's wishes, the kind of matrix, and the speeds of the device."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxcg.core.devices import set_up_platform
from jaxcg.preconditioners._auto.search import Workload
from jaxcg.preconditioners._shared.matrix import divisors, narrow_indices, rows_of

# The row sums of a Laplacian, over its diagonal, are 0 inside. The boundary adds a little to their mean.
ROW_SUM = 0.15
# Without `solves`, there are taken to be so many that set-up and compilation only break ties.
_MANY_SOLVES = 10**7
# Large matrices mostly arise in simulations. So without `solves`, a matrix is expected to get new values if
# it has more unknowns or entries than these.
_LARGE, _MANY_ENTRIES = 20_000, 400_000
# The limit on entries is lower for a matrix that is known to come from a mesh.
_MANY_ENTRIES_OF_A_MESH = 50_000
# A matrix with at most this many diagonals is stored by them, and its product reads no indices.
_MOST_DIAGONALS = 32


class Wishes(NamedTuple):
    """What `auto` knows besides the entries.

    Attributes:
        is_newton_matrix: Whether a Newton method will refresh it, on the device, at other points.
        is_stencil: Whether it is the matrix of a stencil function.
        may_be_grid: False if halving its grid is known to converge slowly.
        definite: Whether the solver needs a definite `A`.
    """

    near_null: Any = None
    changing: bool = False
    solves: int | None = None
    sparsity: Any = None
    is_newton_matrix: bool = False
    is_stencil: bool = False
    may_be_grid: bool = True
    definite: bool = True


class Speeds(NamedTuple):
    """The nanoseconds that a device takes."""

    launch: float  # to start a kernel
    entry: float  # for an entry of a sparse product
    flop: float  # in a batch of dense factorisations
    kernel: float  # to trace and compile a kernel


# The CPU's were measured on two cores. The others are estimates from the bandwidths and latencies of an A100
# and a TPU v5e.
_SPEEDS = {
    "cpu": Speeds(launch=300, entry=0.7, flop=1 / 30, kernel=1e7),
    "gpu": Speeds(launch=4000, entry=0.012, flop=1 / 1000, kernel=2e7),
    "tpu": Speeds(launch=1000, entry=0.5, flop=1 / 1000, kernel=2e7),
}


class Task:
    """A checked SciPy or NumPy matrix `A`, whose dtype on the device is `dtype`, and how it will be used."""

    def __init__(self, A: Any, dtype: np.dtype, wishes: Wishes) -> None:
        self.A, self.dtype, self.wishes = A, dtype, wishes
        self.size, self.entries = A.shape[0], A.size
        self.platform, self.speeds = set_up_platform(), _SPEEDS[set_up_platform()]
        self.stays_on_device = wishes.changing or wishes.is_newton_matrix
        solves = wishes.solves or _MANY_SOLVES
        # New values are followed by two solves: for a result, and for its gradient.
        self.workload = Workload(solves, solves / 2 if self._expects_new_values() else 0)

    def _expects_new_values(self) -> bool:
        if self.stays_on_device or self.wishes.solves or isinstance(self.A, np.ndarray):
            return self.stays_on_device
        is_mesh = self.wishes.near_null is not None or self.wishes.is_stencil
        many_entries = _MANY_ENTRIES_OF_A_MESH if is_mesh else _MANY_ENTRIES
        return not self.is_like_a_chain and (self.size > _LARGE or self.entries > many_entries)

    @property
    def is_like_a_chain(self) -> bool:
        """Whether the rows are as short as those of a chain or a tree, whose factor has no fill."""
        return self.entries <= 4 * self.size

    @functools.cached_property
    def is_smooth(self) -> bool:
        """Whether a constant is nearly a null vector, as it is in diffusion and elasticity."""
        is_coupled = abs(self.A).sum(axis=1) > abs(self.A.diagonal())
        shares = np.abs(self.A.sum(axis=1)) / divisors(self.A)
        return bool(is_coupled.any() and np.mean(shares[is_coupled]) < ROW_SUM)

    @functools.cached_property
    def diameter(self) -> int:
        """The links from one unknown to the farthest in its part of the graph: at least half the diameter."""
        from scipy.sparse.csgraph import breadth_first_order

        if isinstance(self.A, np.ndarray):
            return 1
        start = int(np.diff(self.A.indptr).argmax())
        order, parents = breadth_first_order(narrow_indices(abs(self.A)), start)
        node, links = order[-1], 0
        while node != start:
            node, links = parents[node], links + 1
        return links

    @functools.cached_property
    def traffic(self) -> float:
        """The memory traffic of an iteration with Jacobi, in entries of a sparse product."""
        if isinstance(self.A, np.ndarray):
            return 4 * self.size + self.entries / 2
        diagonals = np.count_nonzero(np.bincount(self.A.indices - rows_of(self.A) + self.size))
        return 4 * self.size + self.entries / (2 if diagonals <= _MOST_DIAGONALS else 1)

    @property
    def iteration(self) -> float:
        """The time of an iteration with Jacobi."""
        return self.time(launches=8, entries=self.traffic)

    def time(self, launches: float, entries: float = 0, flops: float = 0) -> float:
        """Return the time of work on the device."""
        return launches * self.speeds.launch + entries * self.speeds.entry + flops * self.speeds.flop

    def compilation(self, in_solve: float, in_refresh: float) -> float:
        """Return the time to compile these numbers of kernels."""
        return self.speeds.kernel * (in_solve + (in_refresh if self.workload.refreshes else 0))
