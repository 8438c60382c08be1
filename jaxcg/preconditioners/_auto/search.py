"""The estimate of a candidate's time, and the search for the least.

An exact estimate needs most of the candidate's set-up. So each candidate gives a series of estimates: the
first is optimistic and free, and each later one takes more analysis. Only the candidate that is in the lead
is analysed further.
"""

import heapq
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from jaxcg.preconditioners._shared.base import Preconditioner, because


class Estimate(NamedTuple):
    """The times of a candidate, in nanoseconds.

    Attributes:
        set_up: What remains to be done on the host.
        compilation: Tracing and compiling its part of a solve, and of a refresh if one is expected.
        build: Returns the preconditioner; None until the analysis has shown that there is one.
        reason: What `print(M)` says if this candidate wins.
        uncertainty: The true time may be this many times longer. It is 1 in a candidate's last estimate.
    """

    set_up: float
    compilation: float
    refresh: float
    solve: float
    build: Callable[[], Preconditioner] | None = None
    reason: str = ""
    uncertainty: float = 1


class Workload(NamedTuple):
    """How often the preconditioner will be used."""

    solves: float
    refreshes: float

    def time(self, estimate: Estimate) -> float:
        once = estimate.set_up + estimate.compilation
        return once + self.refreshes * estimate.refresh + self.solves * estimate.solve


def quickest(candidates: Iterable[Iterator[Estimate]], workload: Workload) -> Preconditioner:
    """Build the candidate that takes the least time. One that ends without a `build` has withdrawn."""
    queue: list[tuple[float, int, Estimate, Iterator[Estimate]]] = []

    def advance(number: int, candidate: Iterator[Estimate]) -> None:
        if (estimate := next(candidate, None)) is not None:
            heapq.heappush(queue, (workload.time(estimate), number, estimate, candidate))

    for number, candidate in enumerate(candidates):
        advance(number, candidate)
    while True:
        time, number, estimate, candidate = heapq.heappop(queue)
        if estimate.build is not None and (not queue or time * estimate.uncertainty <= queue[0][0]):
            return because(estimate.build(), estimate.reason)
        advance(number, candidate)
