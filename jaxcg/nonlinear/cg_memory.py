"""Nonlinear CG, preconditioned by the L-BFGS matrix `H` of its last few steps.

`H y = s` for the last step, so `-H g` is conjugate to it already: Dai and Kou's β vanishes.

Where the objective is nearly quadratic, the search for the exact step is left out as well. The unit step then
also makes up for what the last one missed, and taking that part out again leaves a conjugate pair. So the
directions remain those of linear CG, at one gradient each. The correction is that of Vlček and Lukšan,
"Modifications of the limited-memory BFGS method based on the idea of conjugate directions" (2013).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.arguments import known_at_most
from jaxcg.core.struct import PyTree
from jaxcg.line_search import LineSearch
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._steps.betas import BETAS, Products
from jaxcg.nonlinear._steps.descent import SearchState
from jaxcg.nonlinear.lbfgs import Pairs, search_and_update
from jaxcg.nonlinear.method import Move

# The unit step is trusted after a line whose deviation from a quadratic is below this, at which it would
# still meet the Wolfe conditions; unless it was refused within this many steps, each of which would waste a
# gradient.
_NEARLY_QUADRATIC, _PROBATION = 0.1, 3
# The steps kept by default: five, and as many more as fit in 500 numbers, up to the 11 of CG_DESCENT.
_FEWEST_STEPS, _SPARE_NUMBERS, _MOST_STEPS = 5, 500, 11


class MemoryState(NamedTuple):
    pairs: Pairs
    probation: jax.Array
    age: jax.Array  # Steps since the last restart.
    trail: SearchState


def init(x: PyTree, memory: Any, n: int) -> MemoryState:
    """Return the state before the first step, for `n` unknowns."""
    if memory == "auto" and jax.export.is_symbolic_dim(n):
        memory = _FEWEST_STEPS
    elif memory == "auto":
        memory = min(_FEWEST_STEPS + _SPARE_NUMBERS // (2 * n), _MOST_STEPS, 2 * n)
    return MemoryState(Pairs.empty(x, int(memory)), jnp.int32(0), jnp.int32(0), SearchState.start(x))


def step(
    beta: str,
    search: LineSearch,
    restart: Any,
    scales: bool,
    objective: Objective,
    point: Point,
    inner: MemoryState,
) -> Move:
    """Take one step. With `scales`, the pairs may also give each unknown a scale of its own."""
    g, n = point.grad, objective.space.size(point.x)
    period = objective.space.dimension(g) if restart == "periodic" else restart
    pairs = inner.pairs.forget(inner.age >= period) if restart not in (None, "auto") else inner.pairs
    d = pairs.direction(objective, point, pairs.diagonal(objective.space) if scales else None)
    # If the memory can hold all n directions, use exact steps. They minimise a quadratic in n iterations,
    # however ill-conditioned it is.
    lazy = beta == "dk" and not known_at_most(n, pairs.size)
    trusted = lazy & ~pairs.blank & (inner.trail.deviation < _NEARLY_QUADRATIC) & (inner.probation <= 0)
    if beta != "dk":
        d = _with_beta(beta, objective, g, d, pairs)

    found, remembered = search_and_update(objective, search, point, d, pairs, inner.trail, trusted, lazy)
    after = MemoryState(
        remembered,
        probation=jnp.where(
            trusted & (found.counts.gradients > 1), _PROBATION, jnp.maximum(inner.probation - 1, 0)
        ),
        age=jnp.where(pairs.blank, 1, inner.age + 1),
        trail=found.search,
    )
    return Move(found.point, after, found.counts, found.failure(last_resort=pairs.blank))


def _with_beta(beta: str, objective: Objective, g: PyTree, d: PyTree, pairs: Pairs) -> PyTree:
    """Add `β s`. As in flexible CG, `⟨g, H y⟩` replaces `⟨g, H g⟩`, since `H` changes."""
    s, sy = pairs.last_step()
    gs, one = objective.space.dot(g, s) / sy, jnp.ones_like(sy)
    # The third term of memoryless BFGS is along `s` too, and brings its β to Dai and Kou's 0.
    factor = BETAS[beta](Products(gs, gs, one, gs, one, one, 1 - gs)) + (
        gs if beta == "memoryless-bfgs" else 0
    )
    downhill = factor * gs * sy < -objective.space.dot(g, d) / 2
    return tree.axpy(jnp.where(downhill & ~pairs.blank & jnp.isfinite(factor), factor, 0), s, d)
