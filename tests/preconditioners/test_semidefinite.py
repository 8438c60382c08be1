"""Every preconditioner on Laplacians with empty rows, and with many small components."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import jaxcg
from jaxcg import preconditioners

BUILDERS = {name: getattr(preconditioners, name) for name in preconditioners.__all__ if name.islower()} | {
    "no fill": lambda A: preconditioners.incomplete_cholesky(A, fill_factor=0)
}


def masked_grid(n, m):
    """Return the Laplacian of the cells outside a disc, with an outlet at one side; and those cells."""
    i, j = np.indices((n, m))
    fluid = 1.0 * (np.hypot(i - n / 2, j - m / 2) > m / 6)
    step = lambda size: sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    slopes = sp.kron(step(n), sp.eye_array(m)), sp.kron(sp.eye_array(n), step(m))
    links = fluid[1:] * fluid[:-1], fluid[:, 1:] * fluid[:, :-1]
    L = sum(G.T @ sp.diags_array(w.ravel()) @ G for G, w in zip(slopes, links, strict=True))
    return sp.csr_array(L + sp.diags_array(2.0 * (i == n - 1).ravel())), fluid.ravel()


def small_components(rng):
    """Return a Laplacian with 120 paths of one to five nodes beside a grid, and a consistent load."""

    def path(weights):
        step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(weights), len(weights) + 1))
        return step.T @ sp.diags_array(weights) @ step if len(weights) else sp.csr_array((1, 1))

    line = path(np.ones(14))
    parts = [path(rng.uniform(0.5, 2, links)) for links in rng.integers(5, size=120)]
    A = sp.csr_array(sp.block_diag([*parts, sp.kronsum(line, line)]))
    return A, A @ rng.standard_normal(A.shape[0])


@pytest.mark.parametrize("name", BUILDERS)
def test_empty_rows_stay_zero_and_small_components_converge(name):
    A, b = small_components(np.random.default_rng(0))
    M = BUILDERS[name](A)
    is_empty = A.diagonal() == 0
    assert is_empty.any() and not np.any(np.asarray(M @ b)[is_empty])
    x, info = jaxcg.cg(A, b, M=M, rtol=1e-10)
    assert info.converged and np.linalg.norm(A @ x - b) <= 1e-10 * np.linalg.norm(b)
    assert np.abs(x).max() < 100


@pytest.mark.parametrize("shape", [(12, 10), (24, 20)], ids=["dense", "levels"])
def test_multigrid_keeps_solid_cells_at_zero_and_the_gradient_finite(shape):
    A, fluid = masked_grid(*shape)
    op, M = jaxcg.as_operator(A), preconditioners.multigrid(A)
    assert not np.any(np.asarray(M @ fluid)[fluid == 0])

    def loss(k):
        scaled = op.with_values(k * A.data)
        return jnp.sum(jaxcg.cg(scaled, fluid, M=M.refresh(scaled), rtol=1e-10)[0] ** 2)

    exact = scipy.sparse.linalg.spsolve((A + sp.diags_array(1 - fluid)).tocsc(), fluid)
    found = jax.jit(jax.value_and_grad(loss))(1.0)
    np.testing.assert_allclose(found, [exact @ exact, -2 * exact @ exact], rtol=1e-6)
