"""When nonlinear CG drops its old direction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core.arguments import LARGEST_COUNT
from jaxcg.nonlinear._steps.betas import Products

Rule = str | int | None
NAMES = ("auto", "periodic", "powell", "beale")

# A line counts as quadratic if its `bend` is below this.
_STRAIGHT = 1e-4


class Cycle(NamedTuple):
    """The steps since the last restart."""

    length: jax.Array
    quadratic: jax.Array  # How many of the latest were along quadratic lines.

    @classmethod
    def start(cls) -> "Cycle":
        """Return the cycle of no steps."""
        return cls(jnp.int32(0), jnp.int32(0))

    def extended(self, restarted: jax.Array, bend: jax.Array) -> "Cycle":
        """Count one step."""
        length, quadratic = (jnp.where(restarted, 1, count + 1) for count in self)
        return Cycle(length, jnp.where(bend < _STRAIGHT, quadratic, 0))


def check_rule(rule: Rule) -> None:
    """Require a known name, a period or None."""
    if not (
        rule is None or rule in NAMES or (isinstance(rule, int) and not isinstance(rule, bool) and rule > 0)
    ):
        names = ", ".join(map(repr, NAMES))
        raise ValueError(f"`restart` must be None, a number of steps or one of {names}, but is {rule!r}.")


def is_due(rule: Rule, cycle: Cycle, p: Products, n: int) -> jax.Array:
    """Tell whether `rule` asks for a restart of a problem with `n` unknowns."""
    after = lambda steps: cycle.length >= min(steps, LARGEST_COUNT)
    if rule is None:
        return jnp.array(False)
    if rule == "auto":
        # CG ends in n steps on a quadratic only if it starts there downhill, so restart on entering one
        # (Dai and Kou, 2013). Rounding stretches those n steps several times over, and a restart then loses
        # most where the whole cycle was quadratic.
        return jnp.where(cycle.quadratic < cycle.length, (cycle.quadratic >= 3) | after(6 * n), after(50 * n))
    if isinstance(rule, int):
        return after(rule)
    # On a quadratic, successive gradients are orthogonal (Powell, 1977).
    aligned = jnp.abs(p.gg - p.gy) >= 0.1 * p.gg
    return {"periodic": after(n), "powell": aligned, "beale": aligned | after(n)}[rule]
