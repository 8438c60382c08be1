"""Every design multiplies rightly, and the choice among them follows the structure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxcg
from benchmarks.systems import poisson
from jaxcg.operators.sparse import build, costs
from jaxcg.operators.sparse.layouts import Design

DESIGNS = {
    "diagonals": Design(offsets=(-3, 0, 2), chunk=2),
    "many diagonals": Design(offsets=tuple(range(-6, 7))),
    "padded rows": Design(width=2, chunk=3),
    "contiguous rows": Design(offsets=(0,), width=2, chunk=3, interleaved=False),
    "blocks": Design(height=3, width=4, chunk=2),
    "blocks in chunks": Design(offsets=(1,), height=2, chunk=3),
}


def ragged(shape, seed=0, dtype=float):
    """A matrix with an empty row and a full one."""
    rng = np.random.default_rng(seed)
    dense = rng.standard_normal(shape) * (rng.random(shape) < 0.4)
    dense[1], dense[-1] = 0, 1 + np.arange(shape[1])
    return sp.csr_array(dense * (1 + 2j if dtype is complex else 1))


@pytest.fixture(params=DESIGNS)
def forced(request, monkeypatch):
    monkeypatch.setattr(build, "best_design", lambda *_: DESIGNS[request.param])
    monkeypatch.setattr(build, "_recent", [])


@pytest.mark.parametrize(("shape", "dtype"), [((13, 8), float), ((7, 11), complex)])
def test_any_design_holds_any_matrix(forced, shape, dtype):
    A, rng = ragged(shape, dtype=dtype), np.random.default_rng(1)
    X, y, data = rng.standard_normal((shape[1], 2)), rng.standard_normal(shape[0]), rng.random(A.nnz)
    op = jaxcg.as_operator(A)

    @jax.jit
    def everything(op):
        x = X[:, 0].astype(dtype)
        (transposed,) = jax.linear_transpose(op, x)(y.astype(dtype))
        slope = jax.grad(lambda data: y @ op.with_values(data)(X[:, 0]))(data)
        return op @ x, op @ X, jax.vmap(op)(X.T), transposed, op.diagonal(), op.values(), slope

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        results = everything(op)
    rows, columns = A.nonzero()
    expected = A @ X[:, 0], A @ X, (A @ X).T, A.T @ y, A.diagonal(), A.data, y[rows] * X[columns, 0]
    for result, value in zip(results, expected, strict=True):
        np.testing.assert_allclose(result, value, atol=1e-13)


def test_leaves_may_be_cast_to_half_precision(forced):
    A = sp.csr_array(np.ones((5, 1000)))
    half = lambda a: a.astype(jnp.bfloat16) if a.dtype == float else a
    y = jax.tree.map(half, jaxcg.as_operator(A)) @ np.ones(1000, jnp.bfloat16)
    # Summed in bfloat16, the ones would stop counting at 256.
    assert y.dtype == jnp.bfloat16 and list(y) == [1000] * 5


@pytest.mark.float32
def test_lowers_for_accelerators_without_float64(forced):
    op = jaxcg.as_operator(ragged((9, 9)))
    export = jax.export.export(jax.jit(lambda v: op @ v), platforms=("cuda", "rocm", "tpu"))
    text = export(np.ones(9, np.float32)).mlir_module()
    assert "f64" not in text and text.count("stablehlo.dot_general") == text.count("[HIGHEST, HIGHEST]")


@pytest.mark.parametrize("seed", range(8))
def test_chosen_design_for_a_random_pattern(seed):
    rng = np.random.default_rng(seed)
    nodes = sp.random_array(rng.integers(1, 90, 2), density=rng.choice([0.02, 0.2]), rng=rng)
    A = sp.kron(nodes, rng.standard_normal((seed % 4 + 1,) * 2), format="csr")
    x = rng.standard_normal(A.shape[1])
    np.testing.assert_allclose(jaxcg.as_operator(A) @ x, A @ x, atol=1e-12)


def design_of(A):
    return costs.best_design(jaxcg.as_operator(A).pattern(), is_complex=False)


@pytest.mark.parametrize("backend", ["cpu", "gpu", "tpu"])
def test_structure_decides(backend, monkeypatch):
    stencil, rng = poisson(40, 40), np.random.default_rng(0)
    order = rng.permutation(1600)
    shuffled = stencil[order][:, order]
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(build, "_recent", [])
    assert design_of(stencil) == Design(offsets=(-40, -1, 0, 1, 40))
    assert design_of(shuffled)[:3] == ((0,), 1, 4)
    assert design_of(sp.kron(poisson(80, 80)[::-1], np.ones((6, 6)))).height == 6


def test_one_dense_row_and_column_cost_little():
    n = 1_000_000
    everything, first = np.arange(n), np.zeros(n, int)
    arrow = sp.coo_array(
        (np.ones(3 * n), (np.r_[everything, first, everything], np.r_[everything, everything, first]))
    )
    op, x = jaxcg.as_operator(arrow), np.random.default_rng(0).random(n)
    assert sum(part.size for part in op.stored) < 3.1 * n
    assert jax.jit(lambda op, x: op @ x).lower(op, x).as_text().count('stablehlo.gather"') < 25
    np.testing.assert_allclose(op @ x, arrow @ x, rtol=1e-12)
