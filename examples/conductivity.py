"""Recover the conductivity `k` in `-∇·(k ∇u) = f` from measurements of `u` at a few nodes.

The matrix keeps its pattern, so `with_values` assembles it and `refresh` renews its preconditioner, both
under `jit`. The gradient through `cg` costs one more solve.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcg


def discretise(n):
    """Return the Laplacian on an n × n grid, and the sparse maps to edges and from them to its entries."""
    step, identity = sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1), sp.eye_array(n)
    difference = sp.vstack([sp.kron(step, identity, "csr"), sp.kron(identity, step, "csr")], "csr")
    laplacian = sp.csr_array(difference.T @ difference).sorted_indices()
    rows, columns = laplacian.tocoo().coords
    to_entries = difference[:, rows].multiply(difference[:, columns]).T
    to_edges = sp.diags_array(1 / abs(difference).sum(1)) @ abs(difference)
    return laplacian, difference, to_edges, to_entries


def main(small=False):
    n = 16 if small else 48
    laplacian, *maps = discretise(n)
    A, difference, to_edges, to_entries = map(jaxcg.as_operator, (laplacian, *maps))
    M = jaxcg.preconditioners.jacobi(laplacian) if small else jaxcg.preconditioners.multigrid(laplacian)

    x, y = np.mgrid[1 : n + 1, 1 : n + 1].reshape(2, -1) / (n + 1)
    bump = lambda a, b: np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.03)
    truth = bump(0.3, 0.35) - bump(0.7, 0.65)
    sources = np.stack([np.sin(np.pi * i * x) * np.sin(np.pi * j * y) for i in (1, 2) for j in (1, 2)], 1)
    sources *= 50 / n**2
    rng = np.random.default_rng(0)
    sensors = rng.choice(n * n, 100, replace=False)

    def measure(log_k):
        op = A.with_values(to_entries @ jnp.exp(to_edges @ log_k))
        return jaxcg.cg(op, sources, M=M.refresh(op))[0][sensors]

    data = jax.jit(measure)(truth) + 0.002 * rng.standard_normal((len(sensors), 4))
    misfit = lambda log_k: jnp.sum((measure(log_k) - data) ** 2) + 1e-3 * jnp.sum((difference @ log_k) ** 2)
    found, info = jaxcg.minimize(misfit, jnp.zeros(n * n), method="lbfgs", gtol=1e-4, maxiter=300)

    error = np.linalg.norm(found - truth) / np.linalg.norm(truth)
    print(f"Relative error in log k: {error:.3f}, after {info.gradient_evaluations} gradients")
    assert error < 0.2


if __name__ == "__main__":
    main()
