"""What `auto` chooses, and what else may serve as `M`."""

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import jaxcg
from benchmarks.systems import baseline_iterations, laplacian, matrix, matrix_names, poisson
from jaxcg import preconditioners as P
from tests.preconditioners.support import diffusion, iterations, random_definite, rough_diffusion
from tests.support import A2, B2, X2, compilations, needs_data, with_spectrum


@pytest.mark.parametrize(
    ("make", "backend", "choice"),
    [
        (lambda: sp.diags_array(np.arange(1.0, 100)), "cpu", "jacobi"),
        (lambda: poisson(60, 60) + 1e3 * sp.eye_array(3600), "cpu", "jacobi"),
        (lambda: random_definite(4000, 0.002, 0), "cpu", "jacobi"),
        (lambda: poisson(30, 30), "cpu", "incomplete_cholesky (complete"),
        (lambda: poisson(50_000), "cpu", "incomplete_cholesky (complete"),
        (lambda: poisson(210, 210), "cpu", "multigrid"),
        (lambda: poisson(20, 20, 20), "cpu", "multigrid (20 × 20 × 20"),
        (lambda: poisson(40, 40), "gpu", "cholesky"),
        (lambda: poisson(40, 40, 40), "gpu", "multigrid"),
        (lambda: abs(poisson(20, 20)), "tpu", "fsai"),
        (lambda: poisson(20, 20).toarray(), "cpu", "incomplete_cholesky"),
        (lambda: with_spectrum(np.geomspace(1, 1e6, 50)), "cpu", "block_jacobi (blocks of 50)"),
        (lambda: np.exp(-np.abs(np.subtract.outer(*[np.linspace(0, 1, 2100)] * 2))), "cpu", "nystrom"),
    ],
)
def test_says_what_it_chose(make, backend, choice):
    assert str(P.auto(make(), backend=backend)).startswith(choice)


@needs_data
def test_needs_few_iterations_and_little_fill_on_a_sample_of_the_collection():
    for name in matrix_names()[::3]:
        A = matrix(name)
        M = P.auto(A)
        assert getattr(M, "nnz", 0) <= 3 * A.nnz, name
        assert iterations(A, M) <= (4 if hasattr(M, "nnz") else baseline_iterations(name, "jacobi") + 1), name


def test_falls_back_to_jacobi_without_concrete_entries():
    np.testing.assert_allclose(jax.jit(P.auto)(A2).diagonal(), [1 / 4, 1 / 3])
    assert str(P.auto(lambda v: A2 @ v, like=B2)).startswith("jacobi")
    x, _ = jaxcg.cg(lambda v: {"u": A2 @ v["u"]}, {"u": B2}, M="auto", rtol=1e-12)
    np.testing.assert_allclose(x["u"], X2)


def test_leaves_nan_to_the_solver():
    _, info = jaxcg.cg(np.array([[4, np.nan], [np.nan, 3]]), B2, M="auto")
    assert info.status == jaxcg.Status.NON_FINITE


def test_repeated_eager_solves_compile_nothing():
    b = np.ones(100)
    jaxcg.cg(rough_diffusion(10), b, M="auto")
    with compilations() as seen:
        x, info = jaxcg.cg(A := rough_diffusion(10, seed=1), b, M="auto")
    assert not seen and info.iterations == 1
    np.testing.assert_allclose(A @ x, b)


@pytest.mark.float32
@pytest.mark.parametrize("dense", [False, True])
def test_a_singular_laplacian_with_its_null_space(dense):
    A = diffusion(1 + np.random.default_rng(0).random((12, 12)), boundary=0)
    if dense:
        weights = np.abs(with_spectrum(np.geomspace(1, 1e4, 144))) ** 4
        A = np.diag(weights.sum(axis=1)) - weights
    b = np.cos(np.arange(144.0))
    x, info = jaxcg.cg(A, b, M="auto", null_space=[np.ones(144)])
    expected = np.linalg.pinv(sp.csr_array(A).toarray(), 1e-12) @ b
    assert info.converged and info.iterations <= 3
    np.testing.assert_allclose(x, expected, atol=1e-3 * abs(expected).max())


def test_functions_and_host_objects_serve_as_m():
    A, b = poisson(8, 8), np.ones(64)
    inverse = np.linalg.inv(A.toarray())
    hierarchy = pyamg.smoothed_aggregation_solver(sp.csr_matrix(A), max_coarse=64)
    for M in (lambda r: jnp.asarray(inverse) @ r, aslinearoperator(inverse), hierarchy):
        x, info = jaxcg.cg(A, b, M=M)
        assert info.iterations == 1
        np.testing.assert_allclose(x, inverse @ b)


def test_backend_may_be_in_any_letter_case():
    assert str(P.auto(A := poisson(9, 9), backend="GPU")) == str(P.auto(A, backend="gpu")) != str(P.auto(A))


def test_few_solves_get_jacobi_and_many_a_stronger_choice():
    A = poisson(110, 110)
    assert str(P.auto(A, solves=2)).startswith("jacobi")
    assert iterations(A, P.auto(A, solves=100_000)) <= 15
    assert str(P.auto(laplacian, like=np.ones((110, 110)), solves=2)).startswith("jacobi")


def test_a_few_solves_still_get_a_factor_if_jacobi_is_hopeless():
    beam = poisson(20_000) @ poisson(20_000)
    assert "complete factor" in str(P.auto(beam, solves=2))


@pytest.mark.parametrize("solves", [0, -1, 1.5, "many"])
def test_solves_must_be_a_positive_count(solves):
    with pytest.raises((TypeError, ValueError), match="`solves`"):
        P.auto(A2, solves=solves)


@pytest.mark.parametrize("options", [{}, {"changing": True}, {"changing": True, "solves": 1000}], ids=str)
def test_says_exactly_when_it_calls_the_host(options):
    op = jaxcg.as_operator(A := poisson(20, 20))
    M = P.auto(A, **options)
    text = jax.jit(lambda data: M.refresh(op.with_values(data)) @ jnp.ones(400)).lower(A.data).as_text()
    assert ("callback" in text) == ("calls the host" in str(M)) == (not options)


def test_near_null_may_be_a_list_or_a_stack_of_vectors_or_columns():
    A = sp.kron(poisson(20, 20), np.array([[2.0, 1], [1, 2]]), "csr")
    columns, b = np.tile(np.eye(2), (400, 1)), np.ones(800)
    expected = P.multigrid(A, near_null=columns) @ b
    for vectors in list(columns.T), columns.T, [{"u": v.reshape(20, 20, 2)} for v in columns.T]:
        np.testing.assert_array_equal(P.multigrid(A, near_null=vectors) @ b, expected)
    with pytest.raises(ValueError, match="`near_null` must be a list of vectors of 800"):
        P.multigrid(A, near_null=[b[1:]])


def test_gmres_takes_auto_for_a_kernel_with_a_negative_diagonal():
    K = jaxcg.operators.kernel(lambda s, t: s * t, np.array([1.0, 2.0]), np.array([-3.0, 1.0]))
    np.testing.assert_allclose(jaxcg.gmres(K, np.array([0.0, 7.0]), M="auto", rtol=1e-12)[0], [1, 1])
