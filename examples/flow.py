"""A heavy drop falls through a light fluid. How does its speed depend on its density?

Each step of the flow solves `-∇·(∇p / ρ) = -∇·u` on a periodic, staggered grid. The operator is only a
function: `auto` finds its stencil once, and `refresh` follows the density inside `lax.scan`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg


def drop(shape):
    """Return the share of heavy fluid in each cell."""
    centres = [(np.arange(n) + 0.5) / n - 0.5 for n in shape]
    radius = np.sqrt(sum(x**2 for x in np.meshgrid(*centres, indexing="ij")))
    return (1 - np.tanh((radius - 0.2) * shape[0])) / 2


def mobilities(density):
    """Return `1 / ρ` on the upper face of each cell, along each axis."""
    return [2 / (density + jnp.roll(density, -1, axis)) for axis in range(density.ndim)]


def divergence(faces):
    return sum(u - jnp.roll(u, 1, axis) for axis, u in enumerate(faces))


def fluxes(density, p):
    return [w * (jnp.roll(p, -1, axis) - p) for axis, w in enumerate(mobilities(density))]


def pressure_operator(density):
    return lambda p: -divergence(fluxes(density, p))


def advect(q, velocity):
    """Take an upwind step. Velocities are in cells per step."""
    for axis, u in enumerate(velocity):
        q = q - u * jnp.where(u > 0, q - jnp.roll(q, 1, axis), jnp.roll(q, -1, axis) - q)
    return q


def falling_speed(heavy, share, M, steps, gravity=0.01):
    def step(state, _):
        share, velocity = state
        share, *velocity = (advect(q, velocity) for q in (share, *velocity))
        density = 1 + (heavy - 1) * share
        velocity[1] += gravity * (density.mean() * mobilities(density)[1] - 1)
        A = pressure_operator(density)
        # Pressure is defined up to a constant.
        p, info = jaxcg.cg(A, -divergence(velocity), M=M.refresh(A), null_space=[jnp.ones_like(share)])
        return (share, [u - f for u, f in zip(velocity, fluxes(density, p), strict=True)]), info

    (share, velocity), infos = jax.lax.scan(step, (share, [jnp.zeros_like(share)] * 2), length=steps)
    return -jnp.vdot(share, velocity[1]) / share.sum(), infos


def main(small=False):
    share, steps = jnp.asarray(drop((35, 37) if small else (127, 128))), 5 if small else 40
    M = jaxcg.preconditioners.auto(pressure_operator(1 + 9 * share), like=share)
    print(M)

    simulate = jax.jit(jax.value_and_grad(falling_speed, has_aux=True), static_argnames="steps")
    (speed, infos), slope = simulate(10.0, share, M, steps)
    lighter, heavier = (simulate(heavy, share, M, steps)[0][0] for heavy in (9.5, 10.5))
    print(f"Speed {speed:.4f}, with at most {infos.iterations.max()} iterations in a pressure solve")
    print(f"Derivative by the density: {slope:.5f}, and by differences {heavier - lighter:.5f}")
    assert infos.converged.all() and abs(slope / (heavier - lighter) - 1) < 0.01


if __name__ == "__main__":
    main()
