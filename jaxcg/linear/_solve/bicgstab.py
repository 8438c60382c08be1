"""BiCGStab for `A x = b` with any regular `A` (van der Vorst, 1992), preconditioned on the right.

The textbook's iteration has two halves. Each takes a direction `d`, and then does

    y = M d,   t = A y,   γ = ⟨u, r⟩ / ⟨u, t⟩,   x = x + γ y,   r = r - γ t.

In the first, `d` is the search direction `p`, `u` the shadow residual and `γ` is called α. In the second, `d`
is `r`, `u` is `t` and `γ` is called ω.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.problem import Iterated, Run
from jaxcg.linear._solve.recurrence import Recurrence, Start
from jaxcg.linear._solve.system import System


class State(NamedTuple):
    """The vectors, and the scalars of the last step."""

    x: PyTree
    r: PyTree
    shadow: PyTree
    p: PyTree
    v: PyTree  # A M p
    rho: jax.Array  # ⟨shadow, r⟩
    sigma: jax.Array  # ⟨shadow, v⟩
    rr: jax.Array
    first_rr: jax.Array
    iterations: jax.Array
    broken_down: jax.Array
    failures: Any = None  # how many cycles in a row before this one broke down without progress


def initial_state(system: System, r: PyTree, shadow: PyTree) -> State:
    """Return the state at `x = 0`."""
    zero, rr, rho = tree.zeros_like(r), system.residual_dot(r, r), system.scalar_product(shadow, r)
    return State(zero, r, shadow, r, zero, rho, rho, rr, rr, jnp.int32(0), broken_down=jnp.bool_(False))


def half_step(system: System, state: State, is_first_half: Any) -> State:
    """Do one half of an iteration, or break down and leave `x` and `r` as they are."""
    dot = system.scalar_product
    y = system.precondition(tree.where(is_first_half, state.p, state.r))
    t = system.project(system.apply(y))
    # `t` is as large as `A`, so `⟨t, t⟩` could overflow. Multiplying `u` by α does not change γ.
    u = tree.where(is_first_half, state.shadow, tree.scale(state.rho / state.sigma, t))
    ut = dot(u, t)
    gamma = jnp.where(is_first_half, state.rho, dot(u, state.r)) / ut
    broken_down = ~jnp.isfinite(gamma) | (gamma == 0)
    length = jnp.where(broken_down, 0, gamma)
    x, r = tree.axpy(length, y, state.x), tree.axpy(-length, t, state.r)

    # The textbook's β = (ρ / ρ_old) (α / ω), with α = ρ_old / σ.
    rho = dot(state.shadow, r)
    next_p = tree.axpy(rho / (state.sigma * gamma), tree.axpy(-gamma, state.v, state.p), r)
    p, v, rho, sigma = tree.where(
        is_first_half, (state.p, t, state.rho, ut), (next_p, state.v, rho, state.sigma)
    )
    return state._replace(
        x=x, r=r, p=p, v=v, rho=rho, sigma=sigma, rr=system.residual_dot(r, r), broken_down=broken_down
    )


@pytree
class BiCGStabInHalves(Recurrence):
    """Each half counts as a step, so that a program holds `A` and `M` once.

    A breakdown only ends the cycle. If `r` has changed, the next has a new shadow residual.
    """

    def init(self, system: System, r: PyTree, start: Start) -> State:
        return initial_state(system, r, shadow=r)

    def step(self, system: System, start: Start, state: State) -> State:
        return half_step(system, state, state.iterations % 2 == 0)._replace(iterations=state.iterations + 1)


def by_symmetry(
    run: Run, recurrence: Recurrence, system: System, general: System, is_symmetric: Any, limit: jax.Array
) -> Iterated:
    """Run `recurrence` on `system` if that is symmetric, and else BiCGStab on `general`.

    Both loops are in the program, and one of them takes no step.
    """
    own = run(recurrence, system, jnp.where(is_symmetric, limit, 0))
    other = run(BiCGStabInHalves(), general, jnp.where(is_symmetric, 0, limit))
    state = own.state._replace(
        x=tree.add(own.state.x, other.state.x), iterations=own.state.iterations + other.state.iterations
    )
    return own._replace(
        state=state, reached_ratio=jnp.where(is_symmetric, own.reached_ratio, other.reached_ratio)
    )
