"""The preconditioners that need only products: Jacobi, block Jacobi, FSAI, Chebyshev and Nyström."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.polynomial.chebyshev import Chebyshev

import jaxcg
from benchmarks.systems import baseline_iterations, matrix, poisson, right_hand_side
from jaxcg import preconditioners as P
from tests.preconditioners.support import apply, as_matrix, iterations, random_definite, rough_diffusion
from tests.support import A2, needs_data, with_spectrum


def test_jacobi_takes_a_given_diagonal_of_a_pytree():
    M = P.jacobi(diagonal={"a": np.array([2, 4]), "b": 8.0})
    assert jax.tree.map(lambda a: a.tolist(), M @ {"a": jnp.ones(2), "b": 2.0}) == {
        "a": [0.5, 0.25],
        "b": 0.25,
    }
    with pytest.raises(ValueError, match=r"`diagonal`.*row 1 of leaf \['a'\]"):
        P.jacobi(diagonal={"a": np.array([2, -1])})
    with pytest.raises(TypeError, match="like="):
        P.jacobi(lambda v: v)


def test_jacobi_is_exact_for_a_small_function_of_a_pytree():
    A = jnp.asarray(with_spectrum(np.arange(1.0, 8), complex_valued=True))

    def fun(v):
        y = A @ jnp.concatenate([v[0].ravel(), v[1]])
        return y[:4].reshape(2, 2), y[4:]

    inverse = P.jacobi(fun, like=(np.zeros((2, 2)), np.zeros(3))).diagonal()
    np.testing.assert_allclose(np.append(*inverse), 1 / np.diag(A).real)


@pytest.mark.parametrize("width", [29, 50])
def test_jacobi_finds_the_diagonal_of_a_badly_scaled_stencil(width):
    scale = 10 ** (3 * np.random.default_rng(0).random(20 * width))
    op = jaxcg.as_operator(poisson(20, width))
    M = P.jacobi(lambda v: scale * op(scale * v), like=scale)
    np.testing.assert_allclose(M.diagonal(), 1 / (4 * scale**2), rtol=1e-3)


def kernel_system(n=600):
    points = np.random.default_rng(0).random((n, 2))
    return np.exp(-8 * np.sum((points[:, None] - points[None]) ** 2, axis=-1)) + 1e-5 * np.eye(n)


def test_a_noisy_estimate_of_the_diagonal_stays_harmless():
    K = jnp.asarray(kernel_system())
    inverse = P.jacobi(lambda v: K @ v, like=K[0]).diagonal()
    assert 0 < inverse.max() / inverse.min() < 20


def test_the_estimate_needs_the_memory_of_a_few_vectors():
    build = jax.jit(lambda d: P.jacobi(lambda v: d * v, like=d))
    assert build.lower(jnp.ones(10**5)).compile().memory_analysis().temp_size_in_bytes < 16 * 8 * 10**5


def test_jacobi_of_a_traced_matrix_is_positive_and_has_no_derivative():
    value, gradient = jax.value_and_grad(lambda A: jnp.sum(P.jacobi(A) @ jnp.ones(3)))(
        jnp.diag(jnp.array([0.0, -2, 4]))
    )
    assert value == 1.75 and not gradient.any()


@pytest.mark.parametrize("size", [3, 10])
def test_block_jacobi_inverts_the_blocks(size):
    A = random_definite(23, 0.3, 0, complex).toarray()
    blocks = scipy.linalg.block_diag(*(A[i : i + size, i : i + size] for i in range(0, 23, size)))
    np.testing.assert_allclose(as_matrix(P.block_jacobi(A, size), 23) @ blocks, np.eye(23), atol=1e-12)


def test_an_indefinite_block_gets_a_raised_diagonal():
    A = scipy.linalg.block_diag([[1.0, 2], [2, 1]], A2)
    dense = as_matrix(P.block_jacobi(A, 2), 4)
    assert np.linalg.eigvalsh(dense).min() > 0
    np.testing.assert_allclose(dense[2:, 2:] @ A2, np.eye(2), atol=1e-14)


def test_fsai_satisfies_its_defining_equations():
    A = random_definite(30, 0.2, 0, complex).toarray()
    G = P.fsai(A, max_row_length=5).lower.to_scipy().toarray()
    assert np.count_nonzero(G, axis=1).max() == 5 and not G[np.tril(A) == 0].any()
    np.testing.assert_allclose(np.diag(G @ A @ G.conj().T), 1)
    np.testing.assert_allclose((G @ A)[np.tril(G, -1) != 0], 0, atol=1e-11)


@needs_data
@pytest.mark.parametrize("name", ["1138_bus", "bcsstk08", "bcsstk14", "ex33", "mhd1280b", "nos1"])
def test_fsai_takes_the_reference_iterations(name):
    A, expected = matrix(name), baseline_iterations(name, "fsai")
    assert abs(iterations(A, P.fsai(A)) - expected) <= 0.1 * expected


@needs_data
@pytest.mark.float32
def test_fsai_copes_with_a_matrix_that_is_singular_in_single_precision():
    A = matrix("ex33").astype(np.float32)
    _, info = jaxcg.cg(A, right_hand_side(A), M="fsai", rtol=1e-5, maxiter=200)
    assert info.converged


def test_chebyshev_is_its_polynomial():
    A = rough_diffusion(8).toarray()
    M = P.chebyshev(A, 6)
    spectrum = scipy.linalg.eigvalsh(A, np.diag(A.diagonal()))
    assert spectrum[-1] < M.upper < 1.06 * spectrum[-1]
    T = Chebyshev.basis(7, domain=[float(M.lower), float(M.upper)])
    found = np.sort(np.linalg.eigvals(as_matrix(M, 64) @ A).real)
    np.testing.assert_allclose(found, np.sort(1 - T(spectrum) / T(0)), atol=1e-10)


@pytest.mark.parametrize("build", [P.chebyshev, lambda A, like: P.nystrom(A, 5, like=like)])
def test_a_function_of_a_pytree_serves_like_its_matrix(build):
    A, V = with_spectrum(np.geomspace(1, 100, 12)), np.random.default_rng(0).standard_normal((12, 2))
    make = lambda A: lambda v: {"u": (A @ v["u"].ravel()).reshape(3, 4)}
    M, dense = build(make(A), like={"u": np.zeros((3, 4))}), as_matrix(build(A, like=None), 12)
    single = jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == float else a, M)
    block = apply(single, {"u": (1 + 2j) * V.reshape(3, 4, 2)})["u"].reshape(12, 2)
    assert abs(block - (1 + 2j) * dense @ V).max() < 0.05 * abs(block).max()
    fresh = M.refresh(make(A + np.eye(12)))
    assert jax.tree.structure(fresh) == jax.tree.structure(M)


def test_nystrom_cuts_the_iterations_on_a_kernel_system_fivefold():
    K = kernel_system()
    b = np.random.default_rng(1).standard_normal(len(K))
    M = P.nystrom(lambda v: jnp.asarray(K) @ v, like=b)
    assert 5 * iterations(K, M, b) <= iterations(K, None, b)


@pytest.mark.parametrize("build", [P.jacobi, lambda A: P.nystrom(A, 5)])
def test_root_and_determinant_of_the_inverse(build):
    M = build(with_spectrum(np.geomspace(1, 100, 12)))
    dense, root = as_matrix(M, 12), M._root_of_inverse(jnp.eye(12))
    np.testing.assert_allclose(root @ root.T @ dense, np.eye(12), atol=1e-12)
    np.testing.assert_allclose(M._logdet_of_inverse(), -np.linalg.slogdet(dense)[1])
