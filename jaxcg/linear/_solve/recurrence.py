"""What a Krylov method gives to the shared solve, which adds scaling, refinement, status and derivatives."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.space import power_of_two
from jaxcg.core.struct import PyTree
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.system import System

# An eigenvalue within this many roundings of zero is taken for zero.
_ROUNDINGS = 8


class Start(NamedTuple):
    """Where a cycle of refinement begins.

    Attributes:
        x: The approximate solution, for which the recurrence finds a correction.
        scale: The power of two by which the residual was divided.
        memory: What the recurrence kept from its last cycle.
    """

    x: PyTree
    scale: jax.Array
    memory: Any


class Breakdown(NamedTuple):
    """Why a recurrence refused a step. `status` is `RUNNING` if it did not, or a restart may cure it."""

    status: jax.Array
    singular: Any = False  # whether `A` is singular to working precision
    may_have_diverged: Any = False
    restarts: Any = False  # whether the method ended the cycle in order to restart


class Recurrence:
    """A method for `A x = r` from zero, as a pytree of its options.

    It needs `init` and `step`, and `breakdown` if it is a problem's own method.
    Its state is a named tuple with at least `x`, its residual `r`, `rr = system.residual_dot(r, r)`,
    `iterations` and `broken_down`.
    """

    # The size that `r` is scaled to.
    working_norm: ClassVar[float] = 1
    # Whether a cycle in low precision continues with the last one's direction, so that cycles may be short.
    resumes: ClassVar[bool] = False
    # Whether a diagonal `M` changes only the speed of convergence, so that one may be added.
    may_be_scaled: ClassVar[bool] = False
    # Whether it is for definite systems, whose diagonal tells the size of each row.
    definite: ClassVar[bool] = True
    # Whether it needs a self-adjoint `A`.
    symmetric: ClassVar[bool] = True

    def init(self, system: System, r: PyTree, start: Start) -> Any:
        """Return the state before the first step."""
        raise NotImplementedError

    def step(self, system: System, start: Start, state: Any) -> Any:
        """Do one iteration, or break down and leave `x` as it is."""
        raise NotImplementedError

    def breakdown(self, state: Any, random_curvature: jax.Array) -> Breakdown:
        """Explain the last state.

        If it has a `flat_direction`, `random_curvature` is `⟨u, A u⟩` for that direction with each entry
        multiplied by a random number: the size of its curvature if no terms cancelled.
        """
        raise NotImplementedError

    def flat_direction(self, state: Any) -> tuple[Any, PyTree]:
        """Tell whether a step was refused along a direction that `A` may map to zero, and return that."""
        return False, state.x

    def corrected_x(self, start: Start, state: Any) -> PyTree:
        """Return the approximate solution of the caller's system."""
        return tree.axpy(start.scale, state.x, start.x)

    def first_memory(self, system: System, b: PyTree) -> Any:
        """Return `Start.memory` for the first cycle."""
        return None

    def memory(self, start: Start, state: Any) -> Any:
        """Return `Start.memory` for the next cycle."""
        return None

    def describe(self, info: LinearInfo, memory: Any) -> LinearInfo:
        """Return the report that the caller sees."""
        return info

    def working_scale(self, size: jax.Array) -> jax.Array:
        """Return the power of two by which a residual of this size is divided, to keep products in range."""
        return power_of_two(jnp.maximum(size / self.working_norm, jnp.finfo(size.dtype).tiny))


def is_singular(image: jax.Array, c: jax.Array, gamma: jax.Array, uu: jax.Array, epsilon: float) -> jax.Array:
    """Tell whether a step of MINRES or GMRES would only magnify rounding errors along a null vector.

    The step is along `u / gamma`, with `uu = ⟨u, u⟩`, and removes the share `|c|` of the residual `r`.
    `image` is `‖A r‖ / ‖r‖`. Both that and `gamma` are given as multiples of `‖A‖`.
    """
    # Rounding keeps `image` above √ε even for a null vector. A regular `A` may get that low too.
    is_near_null = ~(image > _ROUNDINGS * epsilon**0.5)
    # What the step gains for its length estimates the eigenvalue that is left.
    gains_nothing = ~(jnp.abs(c * gamma) > _ROUNDINGS * epsilon * jnp.sqrt(uu))
    # A short step does no harm. With eigenvalues in pairs ±λ, every second step is short and gains nothing.
    is_long = ~(jnp.abs(c) * jnp.sqrt(uu) < gamma)
    return is_near_null & gains_nothing & is_long
