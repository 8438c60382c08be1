"""A vortex stirs a reacting substance in from one wall. Where would a source raise its amount the most?

The steady state solves `-Δu + w·∇u + 5 u³ = source`, with upwind differences. `auto` finds the stencil of the
Jacobian and builds multigrid for it, which serves both Newton's method and the gradient.

    python examples/transport.py   # writes transport.png
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxcg


def equations_on(side, peclet):
    """Return the residual as a function of `u` and the source. Its rim holds the boundary values."""
    x, y = np.meshgrid(*2 * [np.linspace(-1, 1, side)], indexing="ij")
    h, inside = 2 / (side - 1), (abs(x) < 1) & (abs(y) < 1)
    wind = peclet * y * (1 - x**2), -peclet * x * (1 - y**2)

    def equations(u, source):
        total = h**2 * (5 * u**3 - source)
        for axis, w in enumerate(wind):
            from_below, from_above = 1 + h * np.maximum(w, 0), 1 + h * np.maximum(-w, 0)
            total += from_below * (u - jnp.roll(u, 1, axis)) + from_above * (u - jnp.roll(u, -1, axis))
        return jnp.where(inside, total, u - (x == 1))

    return equations


def main(small=False, path="transport.png"):
    side = 33 if small else 200
    equations, zero = equations_on(side, peclet=200.0), jnp.zeros((side, side))
    M = jaxcg.preconditioners.auto(
        lambda v: jax.jvp(lambda u: equations(u, 0.0), (zero,), (v,))[1], like=zero
    )
    print(M)

    def amount(source, M):
        u, info = jaxcg.root(equations, zero, (source,), M=M)
        return u.mean(), (u, info)

    solve = jax.jit(jax.value_and_grad(amount, has_aux=True))
    (_, (u, info)), slopes = solve(zero, M)
    less, more = (solve(zero + change, M)[0][0] for change in (-0.05, 0.05))
    print(info)
    print(f"Derivative by a uniform source: {slopes.sum():.5f}, and by differences {(more - less) / 0.1:.5f}")

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    pictures = {"Concentration": u, "Effect of a source at each point": slopes * side**2}
    for ax, (title, field) in zip(figure.subplots(1, 2), pictures.items(), strict=True):
        figure.colorbar(ax.imshow(np.asarray(field).T, origin="lower", extent=(-1, 1, -1, 1)))
        ax.set_title(title)
    figure.savefig(path, dpi=90)
    assert info.converged and abs(0.1 * slopes.sum() / (more - less) - 1) < 0.01


if __name__ == "__main__":
    main()
