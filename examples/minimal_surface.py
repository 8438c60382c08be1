"""A Newton method of your own, with `cg` inside: the soap film that Scherk's surface spans on a square.

The Hessian of the area is a stencil whose coefficients change with the film. Multigrid is built for it once,
and refreshed at each step under `jit`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg


def main(small=False):
    n = 40 if small else 200
    t, h = np.linspace(-1.2, 1.2, n + 2, retstep=True)
    exact = jnp.asarray(np.log(np.cos(t) / np.cos(t)[:, None]))

    def area(inside):  # Over h², of the two triangles on each cell.
        u = exact.at[1:-1, 1:-1].set(inside)
        dx, dy = jnp.diff(u, axis=0) / h, jnp.diff(u, axis=1) / h
        triangles = lambda dx, dy: jnp.sum(jnp.sqrt(1 + dx**2 + dy**2)) / 2
        return triangles(dx[:, :-1], dy[:-1]) + triangles(dx[:, 1:], dy[1:])

    @jax.jit
    def newton_step(u, M):
        H = jaxcg.hessian(area, u)
        p, info = jaxcg.cg(H, -jax.grad(area)(u), rtol=0.01, M=M.refresh(H))
        length, _ = jaxcg.line_search.StrongWolfe().search(lambda a: area(u + a * p))
        return u + length * p, jnp.abs(p).max(), info

    u = (1 - jnp.cos(t[1:-1])[:, None]) * exact[0, 1:-1] + (1 - jnp.cos(t[1:-1])) * exact[1:-1, :1]
    M = jaxcg.preconditioners.multigrid(jaxcg.hessian(area, u), like=u)
    for step in range(1, 51):
        u, size, info = newton_step(u, M)
        print(f"Step {step}: {info.iterations} iterations of CG, and a Newton step of {size:.1e}")
        assert info.converged, info.message
        if size < 1e-4:
            break

    error = jnp.abs(u - exact[1:-1, 1:-1]).max()
    print(f"Largest distance from Scherk's surface: {error:.1e}")
    assert error < h**2


if __name__ == "__main__":
    main()
