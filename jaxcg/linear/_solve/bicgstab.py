"""BiCGStab for `A x = b` with any regular `A` (van der Vorst, 1992), preconditioned on the right.

The textbook's iteration has two halves. Each takes a direction `d`, and then does

    y = M d,   t = A y,   γ = ⟨u, r⟩ / ⟨u, t⟩,   x = x + γ y,   r = r - γ t.

In the first, `d` is the search direction `p`, `u` the shadow residual and `γ` is called α. In the second, `d`
is `r`, `u` is `t` and `γ` is called ω. Here a step is one half, so that a program holds `A` and `M` once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.recurrence import Recurrence, Start
from jaxcg.linear._solve.system import System


class State(NamedTuple):
    """The vectors, and the scalars of the last step."""

    x: PyTree
    r: PyTree
    shadow: PyTree  # the first residual
    p: PyTree
    v: PyTree  # A M p
    sigma: jax.Array  # ⟨shadow, v⟩
    rr: jax.Array
    iterations: jax.Array
    broken_down: jax.Array


@pytree
class BiCGStab(Recurrence):
    """The recurrence. A complex vector counts as a real one of twice the length.

    A breakdown only ends the cycle. If `r` has changed, the next has a new shadow residual.
    """

    def init(self, system: System, r: PyTree, start: Start) -> State:
        zero, rr = tree.zeros_like(r), system.residual_dot(r, r)
        return State(
            zero, r, r, r, zero, sigma=rr, rr=rr, iterations=jnp.int32(0), broken_down=jnp.bool_(False)
        )

    def step(self, system: System, start: Start, state: State) -> State:
        dot, is_first_half = system.residual_dot, state.iterations % 2 == 0
        y = system.precondition(tree.where(is_first_half, state.p, state.r))
        t = system.project(system.apply(y))
        # `t` is as large as `A`, so `⟨t, t⟩` could overflow. Dividing `u` by a number does not change γ.
        u = tree.where(is_first_half, state.shadow, tree.scale(state.rr / state.sigma, t))
        ut = dot(u, t)
        gamma = dot(u, state.r) / ut
        broken_down = ~jnp.isfinite(gamma) | (gamma == 0)
        x = tree.where(broken_down, state.x, tree.axpy(gamma, y, state.x))
        r = tree.axpy(-gamma, t, state.r)

        # The textbook's β = (ρ / ρ_old) (α / ω), with α = ρ_old / σ.
        beta = dot(state.shadow, r) / (state.sigma * gamma)
        next_p = tree.axpy(beta, tree.axpy(-gamma, state.v, state.p), r)
        p, v, sigma = tree.where(is_first_half, (state.p, t, ut), (next_p, state.v, state.sigma))
        return State(x, r, state.shadow, p, v, sigma, dot(r, r), state.iterations + 1, broken_down)
