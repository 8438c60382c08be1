"""What a Krylov method gives to the shared solve, which adds scaling, refinement, status and derivatives."""

from typing import Any, ClassVar, NamedTuple

import jax

from jaxcg.core import tree
from jaxcg.core.struct import PyTree
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.system import System


class Start(NamedTuple):
    """Where a cycle of refinement begins. The recurrence solves for the correction to `x`, over `scale`."""

    x: PyTree
    scale: jax.Array
    memory: Any


class RoundingError(NamedTuple):
    """What `A` makes of a vector whose entries are multiplied by noise, as rounding multiplies them.

    Unlike a bound in terms of `‖A‖`, these stay sharp when the rows of `A` differ in scale.
    """

    norm: jax.Array
    curvature: jax.Array
    weighted_norms: Any = None  # those of `RowScaling.norms`, relative to `b`'s


class Breakdown(NamedTuple):
    """Why a recurrence refused a step. `status` is `RUNNING` if it did not, or a restart may cure it."""

    status: jax.Array
    singular: Any = False  # `A` is, to working precision
    may_have_diverged: Any = False


class Recurrence:
    """A method for `A x = r` from zero, as a pytree of its options. It needs the first three functions.

    Its state has the fields `x`, `rr` (the squared norm of its residual), `iterations` and `broken_down`.
    """

    # The norm that `r` is scaled to.
    working_norm: ClassVar[float] = 1
    # Whether a cycle in low precision takes up the last one's direction, so that cycles may be short.
    resumes: ClassVar[bool] = False
    # Whether a diagonal `M` changes nothing but the pace, so that one may be added where rows are unbalanced.
    may_be_scaled: ClassVar[bool] = False
    # Whether it is for definite systems, whose diagonal tells the size of each row.
    definite: ClassVar[bool] = True

    def init(self, system: System, r: PyTree, start: Start) -> Any:
        """Return the state before the first step."""
        raise NotImplementedError

    def step(self, system: System, start: Start, state: Any) -> Any:
        """Do one iteration, or break down and leave `x` as it is."""
        raise NotImplementedError

    def breakdown(self, state: Any, error: RoundingError) -> Breakdown:
        """Explain the last state, given the rounding error along its `flat_direction`."""
        raise NotImplementedError

    def flat_direction(self, state: Any) -> tuple[Any, PyTree]:
        """Tell whether a step was refused along a direction that `A` may annihilate, and return that."""
        return False, state.x

    def iterate(self, start: Start, state: Any) -> PyTree:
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
