"""The formulas for β in `d ← -M g + β d`. `y` is the last change in the gradient `g`.

On a quadratic with exact steps they all agree. Hager and Zhang compare them in "A survey of nonlinear
conjugate gradient methods" (2006).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp


class Products(NamedTuple):
    """Inner products, in `M` between gradients and in its inverse between directions."""

    gg: jax.Array
    gy: jax.Array
    yy: jax.Array
    gd: jax.Array
    dy: jax.Array
    dd: jax.Array
    old: jax.Array  # ⟨g, g⟩ at the previous point.


def fletcher_reeves(p: Products) -> jax.Array:
    """Keeps going in a poor direction after a short step."""
    return p.gg / p.old


def polak_ribiere(p: Products) -> jax.Array:
    """Restarts by itself after a short step."""
    return p.gy / p.old


def polak_ribiere_plus(p: Products) -> jax.Array:
    """Gilbert and Nocedal's cut-off, which rules out cycling."""
    return jnp.maximum(polak_ribiere(p), 0)


def hybrid(p: Products) -> jax.Array:
    """Polak-Ribière, within the range where Fletcher-Reeves' convergence proof holds."""
    return jnp.clip(polak_ribiere(p), -fletcher_reeves(p), fletcher_reeves(p))


def hestenes_stiefel(p: Products) -> jax.Array:
    """Makes the new direction orthogonal to `y`, whatever the step."""
    return p.gy / p.dy


def dai_yuan(p: Products) -> jax.Array:
    """Downhill after any Wolfe step."""
    return p.gg / p.dy


def hager_zhang(p: Products) -> jax.Array:
    """Downhill after any step. The bound is that of their 2013 paper, which has no scale."""
    return jnp.maximum(_perry(p, theta=2), 0.4 * (p.gd - p.dy) / p.dd)


def dai_kou(p: Products) -> jax.Array:
    """The two-term direction nearest to that of memoryless BFGS."""
    return jnp.maximum(_perry(p, theta=1), 0.5 * p.gd / p.dd)


def memoryless_bfgs(p: Products) -> jax.Array:
    """Shanno and Phua's self-scaled update. Its direction has the third term `⟨g, d⟩/⟨d, y⟩ M y`."""
    return _perry(p, theta=2)


def _perry(p: Products, theta: int) -> jax.Array:
    return (p.gy - theta * p.yy * (p.gd / p.dy)) / p.dy


BETAS: dict[str, Callable[[Products], jax.Array]] = {
    "fr": fletcher_reeves,
    "pr": polak_ribiere,
    "pr+": polak_ribiere_plus,
    "hs": hestenes_stiefel,
    "fr-pr": hybrid,
    "dy": dai_yuan,
    "hz": hager_zhang,
    "dk": dai_kou,
    "memoryless-bfgs": memoryless_bfgs,
}
