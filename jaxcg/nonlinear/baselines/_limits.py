"""The limits of the baselines that hold a dense matrix or visit single coordinates."""

import jax

from jaxcg.core.flat import dimension
from jaxcg.core.struct import PyTree
from jaxcg.nonlinear._run.objective import Objective

# A matrix of this order takes 200 MB in float64, and a method holds a few.
LARGEST_DENSE = 5_000


def require_small(name: str, instead: str, objective: Objective, x: PyTree) -> None:
    """Refuse a problem that is too large for the method `name`, or that spans devices."""
    if not jax.export.is_symbolic_dim(n := dimension(x)) and n > LARGEST_DENSE:
        raise ValueError(
            f"Method {name!r} is for at most {LARGEST_DENSE:,} unknowns, since its cost grows with their "
            f"square, but `x0` has {n:,}. Use {instead}."
        )
    if objective.space.axis_name is not None:
        raise ValueError(
            f"Method {name!r} needs all of `x` on each device, and takes no `axis_name`. Use {instead}."
        )
