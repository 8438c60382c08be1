"""`compat.scipy.cg` against SciPy and dense solves, with 64-bit types disabled as a newcomer has them."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import pytest
import scipy.sparse as sparse
import scipy.sparse.linalg as original
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg.compat.scipy import cg
from tests.support import compilations, with_spectrum

pytestmark = pytest.mark.float32

N = 8
A = with_spectrum(np.linspace(1, 30, N))
B = np.random.default_rng(1).standard_normal(N)
X = np.linalg.solve(A, B)


def linear(matvec, n=N, dtype=float):
    return original.LinearOperator((n, n), matvec, dtype=dtype)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, original.aslinearoperator])
def test_each_form_gives_float64_and_leaves_the_setting(form):
    x, info = cg(form(A), B[:, None], rtol=1e-13)
    assert (type(x), x.dtype, x.shape, type(info), info) == (np.ndarray, np.float64, (N,), int, 0)
    assert x.flags.writeable and not jax.config.jax_enable_x64
    assert_allclose(x, X, rtol=1e-11)


@pytest.mark.parametrize("form", [np.asarray, original.aslinearoperator])
def test_callback_and_cap_match_scipy(form):
    ours, theirs, start, M = [], [], np.ones(N), np.diag(1 / np.diag(A))
    x, info = cg(form(A), B, start, M=form(M), maxiter=3, callback=ours.append)
    _, expected = original.cg(A, B, start, M=M, maxiter=3, callback=lambda x: theirs.append(x.copy()))
    assert info == expected == 3
    assert_allclose(ours, theirs, rtol=1e-11)
    assert_allclose(x, theirs[-1], rtol=1e-11)
    assert_array_equal(start, 1)


def test_float64_at_200_000_unknowns():
    n = 200_000
    T = sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    exact, seen = np.random.default_rng(0).standard_normal(n), set()

    def product(v):
        seen.add((v.dtype, threading.get_ident()))
        return T @ v

    x, info = cg(linear(product, n), T @ exact, rtol=1e-13, callback=lambda x: product(x))
    assert info == 0 and seen == {(np.dtype(float), threading.get_ident())}
    assert_allclose(x, exact, atol=1e-11, rtol=0)


@pytest.mark.parametrize(("of_A", "of_b"), ["ff", "fd", "Ff", "dD"])
def test_the_dtype_is_scipys(of_A, of_b):
    matrix = with_spectrum(np.linspace(1, 3, N), complex_valued=of_A == "F").astype(of_A)
    b = (B * (1j if of_b == "D" else 1)).astype(of_b)
    x, info = cg(matrix, b)
    assert info == 0 and x.dtype == original.cg(matrix, b)[0].dtype
    assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-4)


def test_an_operator_may_overwrite_its_argument_reuse_its_result_and_use_jax():
    buffer = np.empty(N)

    def product(v):
        assert not jax.config.jax_enable_x64
        # JAX computes in the caller's float32, so it gets a factor that it cannot round.
        buffer[:] = float(jnp.ones(())) * A @ v
        v[:] = np.nan
        return buffer

    assert_allclose(cg(linear(product), B, rtol=1e-13)[0], X, rtol=1e-11)
    with jax.enable_x64(True):
        assert_allclose(cg(linear(lambda v: jnp.dot(A, v)), B, rtol=1e-13)[0], X, rtol=1e-11)


def test_the_callers_exception_comes_out():
    def product(v):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        cg(linear(product), B)
    assert cg(linear(A.dot), B)[1] == 0


def test_new_operators_and_tolerances_compile_nothing():
    cg(linear(A.dot), B, rtol=1e-3)
    with compilations() as seen:
        x, _ = cg(linear(lambda v: 2 * A @ v), B, rtol=1e-12)
    assert not seen
    assert_allclose(x, X / 2, rtol=1e-10)


def test_an_exact_preconditioner_as_psolve_and_as_the_start():
    operator, steps = linear(A.dot), []
    operator.psolve = lambda r: np.linalg.solve(A, r)
    x, info = cg(operator, B, "Mb", maxiter=3, callback=steps.append)
    assert info == 0 and not steps
    assert_allclose(x, X)


def test_negative_definite_systems_are_solved_as_scipy_solves_them():
    x, info = cg(-A, B, rtol=1e-12, M=np.diag(-1 / np.diag(A)))
    assert info == 0
    assert_allclose(x, -X, rtol=1e-10)


@pytest.mark.parametrize("form", [np.asarray, original.aslinearoperator])
def test_it_carries_on_where_scipy_does(form):
    indefinite = with_spectrum([-3, -2, -1, 1, 2, 3, 4, 5])
    for matrix, b in (indefinite, B), (A + 0.01 * np.eye(N, k=1), B), (A + 0.01j * np.eye(N), B + 0j):
        assert original.cg(matrix, b)[1] == 0
        x, info = cg(form(matrix), b)
        assert info == 0
        assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-4)


def test_preconditioners_of_scipy_pyamg_and_jaxcg_go_with_a_matrix_or_an_operator():
    matrix = pyamg.gallery.poisson((12, 12), format="csr")
    b, factor = np.ones(144), original.splu(matrix.tocsc())
    multigrid = pyamg.smoothed_aggregation_solver(matrix)
    for M in (
        linear(factor.solve, 144),
        multigrid,
        multigrid.aspreconditioner(),
        jaxcg.preconditioners.jacobi(matrix),
    ):
        for form in matrix, original.aslinearoperator(matrix):
            x, info = cg(form, b, M=M, rtol=1e-10, maxiter=40)
            assert info == 0
            assert_allclose(x, factor.solve(b), rtol=1e-8)


def test_the_default_tolerance_gives_way_to_rounding_on_the_host_too():
    matrix = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100), dtype=np.float32)
    b = np.float32(np.full(100, 0.1))
    x, info = cg(original.aslinearoperator(matrix), b)
    assert info == 0 and cg(original.aslinearoperator(matrix), b, rtol=1e-6)[1] > 0
    assert_allclose(x, np.linalg.solve(matrix.toarray().astype(float), b), rtol=1e-3)


def test_failures_are_never_zero():
    assert cg(A, B, rtol=1e-20)[1] > 0
    assert cg(A, B, maxiter=0)[1] > 0
    x, info = cg(A, B * np.nan)
    assert info > 0 and np.isnan(x).all()
    x, info = cg(A, 0 * B, np.ones(N))
    assert info == 0 and not x.any()


def test_a_preconditioner_by_name():
    x, info = jaxcg.compat.scipy.cg(np.diag(np.logspace(0, 8, N)), B, M="jacobi", maxiter=1, rtol=1e-12)
    assert info == 0
    assert_allclose(x, B / np.logspace(0, 8, N))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": A[:3]}, "square"),
        ({"A": A.dot}, "LinearOperator"),
        ({"b": B[:3]}, "`b`"),
        ({"x0": B[:3]}, "`x0`"),
        ({"b": np.ma.masked_less(B, 0)}, "`b` is a masked"),
        ({"x0": "b"}, "`x0`"),
        ({"M": np.eye(3)}, "`M`"),
        ({"A": linear(A.dot), "M": "auto"}, "`M"),
        ({"A": linear(lambda v: 1j * v)}, "complex"),
        ({"atol": -1}, "`atol`"),
        ({"atol": None}, "`atol`"),
        ({"callback": 3}, "`callback`"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cg(**{"A": A, "b": B} | arguments)
