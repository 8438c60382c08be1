"""`as_operator` reads whatever holds a matrix."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import jaxcg
from benchmarks import systems
from jaxcg.operators.sparse import Sparse, build
from tests.support import compilations, needs_data, tridiagonal

DENSE = np.array([[4.0, 0, 1, 0, 0, 2], [0, 0, 0, 0, 0, 0], [3, 0, 5, 0, -1, 0], [0, 7, 0, 6, 0, 0]])
X = np.arange(1.0, 7)
FORMATS = "csr", "csc", "coo", "bsr", "dia", "lil", "dok"


def assert_is(op, dense):
    x = X[: dense.shape[1]]
    np.testing.assert_allclose(op @ x, dense @ x)
    np.testing.assert_allclose(op.diagonal(), dense.diagonal())
    assert op.shape == dense.shape


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("format", FORMATS)
def test_scipy_formats(format, kind):
    assert_is(jaxcg.as_operator(getattr(sp, f"{format}_{kind}")(DENSE)), DENSE)


@pytest.mark.parametrize(
    "A", [*map(sp.coo_array(DENSE).asformat, FORMATS[:5]), sp.bsr_array(DENSE, blocksize=(2, 3))]
)
def test_with_values_follows_the_order_of_data(A):
    op, changed = jaxcg.as_operator(A), A.copy()
    changed.data = np.random.default_rng(0).random(A.data.shape)
    assert_is(op.with_values(changed.data), changed.toarray())
    with pytest.raises(ValueError, match="`data` must have the shape of the original"):
        op.with_values(np.ones(A.data.size + 1))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("convert", [np.matrix, np.ndarray.tolist, jnp.asarray, lambda a: a.astype(int)])
def test_dense_forms(convert):
    assert_is(jaxcg.as_operator(convert(DENSE)), DENSE)


def test_duplicate_unsorted_and_zero_entries_leave_the_matrix_alone():
    arrays = np.array([1.0, 2, 3, 0, 4]), np.array([1, 0, 0, 0, 1]), np.array([0, 3, 5])
    A = sp.csr_array(arrays, copy=True)
    op = jaxcg.as_operator(A)
    assert_is(op, np.array([[5.0, 1], [0, 4]]))
    assert_is(op.with_values([1, 1, 1, 1, 1]), np.array([[2.0, 1], [1, 1]]))
    assert list(op.pattern().indices) == [0, 1, 0, 1] and list(op.values()) == [5, 1, 0, 4]
    assert all(map(np.array_equal, arrays, (A.data, A.indices, A.indptr)))


@pytest.mark.parametrize("dtype", [bool, np.int8, np.longdouble, np.float32, np.complex64])
def test_types_of_entries(dtype):
    # The duplicates would overflow an int8.
    A = sp.coo_array((np.array([100, 100]).astype(dtype), ([0, 0], [0, 0])))
    y = jaxcg.as_operator(A) @ np.ones(1, np.float32)
    assert y.dtype == (dtype if dtype in (np.float32, np.complex64) else float)
    assert y[0] == (2 if dtype is bool else 200)


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (3, 3)])
def test_empty_matrices(shape):
    op = jaxcg.as_operator(sp.csr_array(shape))
    assert_is(op.with_values(np.zeros(0)), np.zeros(shape))


JAX_FORMATS = {
    "bcoo": lambda: BCOO.fromdense(DENSE, nse=8),
    "padded bcoo": lambda: BCOO(
        (np.r_[DENSE[DENSE != 0], 9], np.r_[np.argwhere(DENSE), [[4, 6]]]), shape=(4, 6)
    ),
    "batched bcoo": lambda: BCOO.fromdense(DENSE, n_batch=1, nse=3),
    "bcoo with dense rows": lambda: BCOO.fromdense(DENSE, n_dense=1, nse=3),
    "padded bcsr": lambda: BCSR.fromdense(DENSE, nse=10),
}


@pytest.mark.parametrize("name", JAX_FORMATS)
def test_jax_formats_concrete_and_traced(name):
    A = jax.jit(JAX_FORMATS[name])()
    assert isinstance(jaxcg.as_operator(A), Sparse)
    assert_is(jaxcg.as_operator(A), DENSE)
    assert_is(jax.jit(jaxcg.as_operator)(A), DENSE)
    assert_is(jax.jit(lambda A: jaxcg.as_operator(A).with_values(2 * A.data))(A), 2 * DENSE)


def test_gradient_of_a_solve_in_bcoo_data():
    T, b = tridiagonal(5), np.arange(5.0)
    indices, data = np.argwhere(T), T[T != 0]
    loss = lambda data, indices: jaxcg.cg(BCOO((data, indices), shape=T.shape), b, rtol=1e-12)[0].sum()
    expected = -np.outer(np.linalg.solve(T, np.ones(5)), np.linalg.solve(T, b))[T != 0]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(data, indices), expected, rtol=1e-9)
    concrete = jnp.asarray(indices)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda d: loss(d, concrete)))(data), expected, rtol=1e-9)


def test_a_pattern_stays_concrete_under_jit_unless_it_is_an_argument():
    op = jaxcg.as_operator(A := sp.csr_array(DENSE))
    assert jax.eval_shape(lambda d: jnp.zeros(op.with_values(d).pattern().indptr[-1]), A.data).size == A.nnz
    assert jax.eval_shape(lambda: jaxcg.as_operator(A).to_scipy().toarray()).shape == A.shape
    with pytest.raises(TypeError, match="refresh"):
        jax.eval_shape(Sparse.pattern, op)


def test_same_pattern_is_neither_analysed_nor_compiled_again(monkeypatch):
    A, product = sp.csr_array(DENSE), jax.jit(lambda op: op @ X)
    product(op := jaxcg.as_operator(A))
    others = [op.with_values(A.data), jaxcg.as_operator(A.tocsc())]
    monkeypatch.setattr(build, "best_design", None)
    with compilations() as seen:
        for other in [jaxcg.as_operator(3 * A.copy()), *others]:
            product(other)
    assert not seen


def test_edits_in_place_are_seen_and_do_not_reach_older_operators():
    A = sp.csr_array(DENSE)
    old = jaxcg.as_operator(A)
    A.data[0], A.indices[-1] = 9, 5
    assert_is(jaxcg.as_operator(A), A.toarray())
    assert_is(old, DENSE)


def test_remembered_patterns_are_few_and_survive_donation():
    for n in range(1, 40):
        jaxcg.as_operator(sp.eye_array(n))
    assert len(build._recent) == build._MOST_REMEMBERED


def test_a_pattern_that_is_too_large_to_remember_leaves_the_device_with_its_operator(monkeypatch):
    monkeypatch.setattr(build, "_recent", [])
    monkeypatch.setattr(build, "_MOST_REMEMBERED_ENTRIES", 100)
    held = lambda: (gc.collect(), sum(a.nbytes for a in jax.live_arrays()))[1]
    before = held()
    jaxcg.as_operator(sp.eye_array(1000, format="csr"))
    assert held() <= before
    jaxcg.as_operator(sp.csr_array(DENSE)).structure.diagonal_slots.delete()
    assert_is(jaxcg.as_operator(sp.csr_array(DENSE)), DENSE)


@pytest.mark.parametrize(
    ("A", "error", "words"),
    [
        ([[1, 2], [3]], ValueError, "rows differ"),
        ("A.mtx", TypeError, "dense or sparse matrix"),
        (None, TypeError, "dense or sparse matrix"),
        (np.ones(3), ValueError, "argument order"),
        (sp.coo_array(np.ones(3)), ValueError, "sparse with shape"),
        (sp.csr_array(([1.0], [2], [0, 1]), shape=(1, 2)), ValueError, r"an entry at \(0, 2\)"),
    ],
)
def test_bad_matrices(A, error, words):
    with pytest.raises(error, match=f"`M` .*{words}"):
        jaxcg.as_operator(A, name="M")


def test_a_vector_of_the_wrong_length():
    with pytest.raises(ValueError, match=r"multiplies `v` of shape \(6,\)"):
        jaxcg.as_operator(sp.csr_array(DENSE)) @ np.ones(4)


@needs_data
@pytest.mark.parametrize("name", ["1138_bus", "bcsstk16", "mhd1280b"])
def test_jacobi_needs_no_more_iterations_than_scipy(name):
    A, baseline = systems.matrix(name), systems.baseline_iterations(name, "jacobi")
    b = systems.right_hand_side(A)
    x, info = jaxcg.cg(A, b, M="jacobi", rtol=1e-8)
    assert info.converged and systems.relative_residual(A, x, b) <= 1e-8
    assert info.iterations <= max(1.1 * baseline, baseline + 10)
