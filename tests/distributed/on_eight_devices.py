"""Tests that `test_partition.py` runs in a process with eight devices."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.sharding import AxisType, NamedSharding

import jaxcg
from benchmarks.systems import poisson
from jaxcg import preconditioners
from jaxcg.operators import partition
from jaxcg.preconditioners import fsai
from tests.distributed.communication import bytes_per_device, collectives, compile_solve


def mesh_of(kind=AxisType.Explicit, count=8):
    return jax.make_mesh((count,), ("rows",), (kind,), devices=jax.devices()[:count])


def scattered(n):
    """A Hermitian positive definite matrix with entries all over, and one full row."""
    rng = np.random.default_rng(n)
    G = (rng.random((n, n)) + 1j * rng.random((n, n))) * ((rng.random((n, n)) < 0.1) | (np.arange(n) == 1))
    return G + G.conj().T + 2 * n * np.eye(n)


@pytest.mark.parametrize(("n", "axis"), [(3, None), (37, ("a", "b")), (32, "b")])
def test_products_values_and_derivatives(n, axis):
    rng, A = np.random.default_rng(0), sp.csc_array(np.triu(scattered(n), -5))
    op = partition(A, jax.make_mesh((2, 4), ("a", "b")), axis)
    X, y, data = rng.random((n, 2)), rng.random(n), rng.random(A.nnz)

    @jax.jit
    def everything(op, data, x):
        slopes = jax.grad(lambda data, x: (op.with_values(data)(x) * y).sum(), (0, 1))(data, x)
        return op @ X, jax.vmap(op)(X.T), op.diagonal(), *slopes

    changed = sp.csc_array((data, A.indices, A.indptr)).tocoo()
    expected = A @ X, (A @ X).T, A.diagonal(), y[changed.row] * X[changed.col, 0], changed.T @ y
    for result, value in zip(everything(op, data, X[:, 0]), expected, strict=True):
        np.testing.assert_allclose(result, value, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "grid", "name", "single"),
    [
        (AxisType.Explicit, (32, 6), "jacobi", True),
        (AxisType.Explicit, (32, 6), "chebyshev", False),
        (AxisType.Auto, (32, 6), "block_jacobi", False),
        (AxisType.Explicit, (31, 6), "jacobi", False),
        (AxisType.Auto, (31, 6), "fsai", True),
    ],
)
def test_an_iteration_sends_only_halos_and_sums(kind, grid, name, single):
    A = poisson(*grid)
    op, b = partition(A, mesh_of(kind)), np.sin(np.arange(A.shape[0]))
    arguments = op, getattr(preconditioners, name)(op), jax.device_put(b, op.sharding)
    compiled = compile_solve(*arguments, single_reduction=single)
    x, info = compiled(*arguments)
    assert info.converged and x.sharding.is_equivalent_to(op.sharding, 1)
    np.testing.assert_allclose(x, np.linalg.solve(A.toarray(), b), atol=1e-8)
    sent = collectives(compiled)
    assert sent.keys() == {"all-reduce", "collective-permute"}
    assert len(sent["all-reduce"]) == (1 if single else 2) and max(sent["all-reduce"]) <= 5 * 8
    # A halo is one line of the grid from each side.
    assert set(sent["collective-permute"]) == {6 * 8}


@pytest.mark.parametrize("name", ["block_jacobi", "fsai"])
def test_each_device_preconditions_its_own_block(name, monkeypatch):
    monkeypatch.setitem(fsai.__wrapped__.__globals__, "_GROUP_COST", 0)
    # The blocks are small and full, or diagonal, so both are exact. The last device has no rows.
    dense, share = (
        scattered(21) + np.kron(np.diag([1, 0, 0, 1, 0, 0, 1]), np.ones((3, 3))),
        np.arange(21) // 3,
    )
    own = share[:, None] == share
    dense[own & (share % 3 > 0) & ~np.eye(21, dtype=bool)] = 0
    op, v = partition(A := sp.csr_array(dense), mesh_of()), np.arange(21.0)
    M, expected = getattr(preconditioners, name)(op), np.linalg.solve(dense * own, v)
    np.testing.assert_allclose(M @ v, expected, atol=1e-12)
    np.testing.assert_allclose(
        jax.jit(lambda d: M.refresh(op.with_values(d)))(2 * A.data) @ v, expected / 2, atol=1e-12
    )


@pytest.mark.float32
def test_gradient_of_a_solve_from_a_numpy_vector():
    A, b = poisson(8, 2), np.arange(16.0)
    op, (rows, columns) = partition(A, mesh_of()), A.nonzero()
    loss = lambda data: jaxcg.cg(op.with_values(data), b, x0=b, M="jacobi")[0].sum()
    x, adjoint = np.linalg.solve(A.toarray(), np.c_[b, np.ones(16)]).T
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(A.data), -adjoint[rows] * x[columns], rtol=1e-3)
    exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=("cuda", "rocm", "tpu"))(A.data)
    assert exported.nr_devices == 8


def test_many_small_factorisations_do_not_starve_the_devices():
    op = partition(sp.kron(sp.eye_array(60_000), [[2.0, 1.0], [1.0, 2.0]]), mesh_of())
    np.testing.assert_allclose(preconditioners.block_jacobi(op, 8) @ np.full(120_000, 3.0), 1)


def test_memory_falls_with_the_device_count():
    A, sizes = poisson(2048, 32), []
    for count in 2, 8:
        op = partition(A, mesh_of(count=count))
        b = jax.device_put(np.ones(A.shape[0]), op.sharding)
        held = sum(leaf.addressable_shards[0].data.nbytes for leaf in jax.tree.leaves(op))
        sizes.append((held, bytes_per_device(compile_solve(op, None, b))))
    assert np.all(np.divide(*sizes) > 3.7)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_an_unpartitioned_matrix_takes_a_sharded_vector(kind):
    A, v = sp.csr_array(scattered(16)), np.arange(16.0)
    y = jaxcg.as_operator(A) @ jax.device_put(v, NamedSharding(mesh_of(kind), jax.P("rows")))
    np.testing.assert_allclose(y, A @ v)


def test_mistakes():
    A, mesh = poisson(4, 4), mesh_of()
    with pytest.raises(TypeError, match="`A` must be a concrete"):
        partition(A.toarray(), mesh)
    with pytest.raises(ValueError, match="`owned_rows`"):
        partition(A[:5], mesh)
    with pytest.raises(ValueError, match="`axis` must be among"):
        partition(A, mesh, "columns")
    with pytest.raises(TypeError, match="`A` is partitioned"):
        preconditioners.ssor(partition(A, mesh))
    with pytest.raises(ValueError, match="negative diagonal"):
        preconditioners.fsai(partition(-A, mesh))
