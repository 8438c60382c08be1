"""Patterns and entries that are found from products, against the matrices that the functions hide."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxcg
from benchmarks.simulation.advection import on_mesh
from jaxcg.operators.probing.colouring import Colouring, ones_on


def hidden(matrix):
    """Return the product with a matrix, as a gather and a scatter."""
    coo = sp.coo_array(matrix)
    return lambda v: jax.ops.segment_sum(coo.data * v[coo.col], coo.row, coo.shape[0])


def random_matrix(rows, columns, seed=0):
    """Its entries span twenty digits. One row and one column are dense, and one of each is empty."""
    rng = np.random.default_rng(seed)
    A = sp.random_array((rows, columns), density=5 / columns, rng=rng).tolil()
    A[7], A[:, 3], A[9], A[:, 11] = 1, 1, 0, 0
    A = sp.csr_array(A)
    A.data = rng.choice([-1, 1], A.nnz) * 10 ** rng.uniform(-10, 10, A.nnz)
    return A


@pytest.mark.parametrize(
    "shape", [(40, 30), (900, 1500), pytest.param((1500, 700), marks=pytest.mark.float32)]
)
def test_the_pattern_is_exact_and_gives_the_entries(shape):
    A, like = random_matrix(*shape), np.zeros(shape[1])
    pattern = jaxcg.sparsity(hidden(A), like)
    assert isinstance(pattern, sp.csr_array) and not (pattern != ones_on(A)).nnz
    assert_allclose(jaxcg.as_operator(hidden(A), like, pattern).to_scipy().toarray(), A.toarray(), rtol=1e-6)


def test_a_function_with_an_fft_on_a_pytree_in_the_order_of_ravel_pytree():
    kernel = np.fft.fft(np.r_[2.0, -1, np.zeros(298)])
    f = lambda v: (jnp.fft.ifft(kernel * jnp.fft.fft(v["b"])).real, v["a"].T)
    like = {"b": np.zeros(300), "a": np.zeros((2, 3))}
    flat, unravel = jax.flatten_util.ravel_pytree(like)
    dense = jax.jit(jax.jacfwd(lambda v: jax.flatten_util.ravel_pytree(f(unravel(v)))[0]))(flat)
    assert np.array_equal(jaxcg.sparsity(f, like).toarray(), abs(dense) > 1e-9)


def test_a_dense_function_is_recognised_after_a_few_products():
    calls = []
    count = lambda v: jax.pure_callback(lambda v: calls.append(1) or v, jax.typeof(v), v)
    with pytest.raises(ValueError, match="it is dense"):
        jaxcg.sparsity(lambda v: jnp.cumsum(count(v)) + v.sum(), np.zeros(5000))
    assert len(calls) == 8


def test_entries_under_jit_are_differentiable_and_nan_on_a_wrong_pattern():
    x, band = np.linspace(1, 2, 30), sp.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(30, 30))
    energy = lambda x, t: t * jnp.sum(jnp.diff(x**2) ** 2)
    entries = lambda t, pattern: jaxcg.as_operator(jaxcg.hessian(energy, x, t), sparsity=pattern) @ x
    expected = jax.jit(jax.hessian(energy))(x, 1.0) @ x
    assert_allclose(jax.jit(jax.grad(lambda t: entries(t, band) @ x))(3.0), expected @ x)
    assert np.isnan(jax.jit(lambda t: entries(t, np.eye(30, dtype=bool)))(1.0)).all()
    with pytest.raises(ValueError, match="entries outside `sparsity`"):
        jaxcg.as_operator(jnp.cumsum, x, band)
    with pytest.raises(ValueError, match=r"shape \(30, 30\)"):
        jaxcg.as_operator(jnp.cumsum, x, np.eye(3))
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.eval_shape(lambda t: jaxcg.sparsity(lambda v: t * v, x), 1.0)


def test_symmetry_and_blocks_save_colours():
    mesh = ones_on(on_mesh(30, 1))
    nodes = ones_on(mesh + mesh.T)
    assert (
        Colouring.of(nodes, hermitian=True).count
        < Colouring.of(nodes).count
        <= 2 * np.diff(nodes.indptr).max()
    )
    for hermitian in False, True:
        blocks = ones_on(sp.kron(nodes, np.ones((3, 3))))
        assert Colouring.of(blocks, hermitian).count == 3 * Colouring.of(nodes, hermitian).count
