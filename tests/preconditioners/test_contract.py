"""What every preconditioner promises."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxcg
from jaxcg import preconditioners as P
from tests.preconditioners.support import as_matrix, iterations, on_host, rough_diffusion, with_phases
from tests.support import A2, B2, X2

A = rough_diffusion()
N = A.shape[0]
V = np.random.default_rng(1).standard_normal((N, 2))

NAMES = [name for name in P.__all__ if name.islower()]
BUILDERS = {name: getattr(P, name) for name in NAMES if name != "auto"} | {
    "no fill": functools.partial(P.incomplete_cholesky, fill_factor=0)
}
ANALYSING = ["block_jacobi", "ssor", "incomplete_cholesky", "banded", "fsai", "multigrid", "cholesky"]
each = pytest.mark.parametrize("name", BUILDERS)


@functools.cache
def built(name):
    M = BUILDERS[name](A)
    return M, as_matrix(M, N)


def assert_definite_and_useful(dense, matrix, tolerance):
    np.testing.assert_allclose(dense, dense.conj().T, atol=tolerance * abs(dense).max())
    spectrum = np.linalg.eigvals(dense @ matrix.toarray()).real
    assert 0 < spectrum.max() / spectrum.min() < 0.9 * np.linalg.cond(matrix.toarray())
    assert spectrum.min() > 0


@pytest.mark.parametrize("name", [*(name for name in BUILDERS if name != "nystrom"), "auto"])
@pytest.mark.float32
def test_solves_a_consistent_singular_system(name):
    """Two grids, a pair and two isolated nodes, as they are and after `refresh`."""
    chain = lambda n: sp.csgraph.laplacian(sp.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1]))
    parts = [sp.kronsum(chain(n), chain(n)) for n in (40, 3)] + [chain(2), sp.csr_array((2, 2))]
    matrix = sp.csr_array(sp.block_diag(parts), dtype=np.float32)
    b = np.zeros(matrix.shape[0], np.float32)
    b[[3, 1590, 1600, 1605, 1609, 1610]] = 1, -1, 2, -2, 3, -3
    M = (BUILDERS | {"auto": P.auto})[name](matrix)
    for scale, M in (1, M), (2, M.refresh(2 * matrix)):  # noqa: B020
        if name in ("auto", "multigrid"):
            x, _ = jaxcg.cg(scale * matrix, b, M=M, check=True)
        else:
            x, _ = sp.linalg.cg(scale * matrix, b, M=on_host(M, matrix))
        assert np.linalg.norm(scale * matrix @ np.float64(x) - b) < 1e-3


@each
def test_is_symmetric_positive_definite(name):
    assert_definite_and_useful(built(name)[1], A, 1e-13)


@each
@pytest.mark.float32
def test_is_hermitian_in_single_precision_and_strict_modes(name):
    matrix = with_phases(A)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.check_tracer_leaks():
        dense = as_matrix(BUILDERS[name](matrix), N)
    assert dense.dtype == (np.float32 if name == "jacobi" else np.complex64)
    assert_definite_and_useful(dense, matrix, 1e-5)


@each
def test_applies_to_other_types_and_under_transformations(name):
    M, dense = built(name)
    lower = lambda a: a.astype(np.float32) if a.dtype == np.float64 else a

    @jax.jit
    def uses(M, V):
        single = jax.tree.map(lower, M)
        gradient = jax.grad(lambda V: jnp.sum(jax.vmap(M, 1, 1)(V) * V))(V)
        return single @ (V[:, 0] + 1j * V[:, 1]), single @ lower(V[:, :1]), gradient / 2

    with jax.numpy_rank_promotion("raise"):
        mixed, single, gradient = uses(M, V)
    assert (mixed.dtype, single.dtype) == (np.complex128, np.float32)
    size = abs(dense @ V).max()
    np.testing.assert_allclose(mixed, dense @ V @ [1, 1j], atol=1e-4 * size)
    np.testing.assert_allclose(single, dense @ V[:, :1], atol=1e-4 * size)
    np.testing.assert_allclose(gradient, dense @ V, atol=1e-12 * size)


@each
def test_refresh_matches_a_new_build_and_has_no_derivative(name):
    M, _ = built(name)
    other, op = rough_diffusion(seed=1), jaxcg.as_operator(A)

    def loss(data):
        fresh = M.refresh(op.with_values(data))
        return jnp.sum(fresh @ V[:, 0]), fresh

    program = jax.jit(jax.grad(loss, has_aux=True))
    gradient, fresh = program(other.data)
    assert not np.any(gradient)
    assert jax.tree.map(jax.typeof, jax.tree.leaves(fresh)) == jax.tree.map(jax.typeof, jax.tree.leaves(M))
    assert jax.tree.structure(fresh) == jax.tree.structure(M)
    assert ("callback" in str(program.trace(other.data).jaxpr)) == (name == "incomplete_cholesky")
    # These two keep a pattern that was chosen for the old values.
    if name in ("incomplete_cholesky", "multigrid"):
        assert iterations(other, fresh) <= iterations(A, M) + 2 < iterations(other, M)
    else:
        np.testing.assert_allclose(as_matrix(fresh, N), as_matrix(BUILDERS[name](other), N), atol=1e-10)


@each
def test_no_loop_or_callback_reaches_an_accelerator(name):
    M, _ = built(name)
    text = jax.export.export(jax.jit(lambda v: M @ v), platforms=["cuda", "rocm", "tpu"])(
        V[:, 0]
    ).mlir_module()
    # Chebyshev's one loop runs over its degree.
    assert text.count("stablehlo.while") == (name == "chebyshev")
    assert "custom_call" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize("name", NAMES)
def test_builds_by_name_while_an_outer_jit_traces(name):
    x, _ = jax.eval_shape(lambda b: jaxcg.cg(A, b, M=name.upper()), V[:, 0])
    assert x.shape == (N,)
    seen = []
    jax.eval_shape(lambda: seen.append(type(getattr(P, name)(A.toarray()))))
    assert seen == [type(built("incomplete_cholesky" if name == "auto" else name)[0])]


def test_serves_the_solve_and_its_derivative():
    op, b, M = jaxcg.as_operator(A), V[:, 0], P.auto(A)

    def loss(t):
        scaled = op.with_values(t * A.data)
        x, info = jaxcg.cg(scaled, b, M=M.refresh(scaled), rtol=1e-10, derivative_maxiter=1)
        return x.sum(), info.iterations

    t = np.array([1.0, 2.0])
    gradient, counts = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(t)
    np.testing.assert_allclose(gradient, -np.linalg.solve(A.toarray(), b).sum() / t**2, rtol=1e-9)
    np.testing.assert_array_equal(counts, 1)


def test_refresh_takes_a_traced_dense_or_bcoo_matrix():
    M, dense = built("ssor")
    entries, order = A.tocoo(), np.random.default_rng(0).permutation(2 * A.nnz)
    positions = np.vstack([np.tile(np.column_stack(entries.coords), (2, 1))[order], [[N, N]]])
    doubled = BCOO((np.append(np.tile(entries.data, 2)[order], 7.0), positions), shape=A.shape)
    for matrix in (2 * A.toarray(), doubled):
        result = jax.jit(lambda matrix: M.refresh(matrix) @ V[:, 0])(matrix)
        np.testing.assert_allclose(result, dense @ V[:, 0] / 2, atol=1e-13)


def test_refresh_refuses_another_matrix():
    M, _ = built("ssor")
    order = np.roll(np.arange(N), 1)
    for other in (sp.eye_array(N), A[order][:, order], sp.eye_array(3)):
        with pytest.raises(ValueError, match="sparsity"):
            M.refresh(other)
    with pytest.raises(TypeError, match="complex"):
        M.refresh(with_phases(A))
    # A function is read on the old pattern.
    np.testing.assert_allclose(M.refresh(lambda v: 2 * v) @ np.ones(N), 0.5)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1.0, 1], [1, 0]], "zero diagonal entry, 0 in row 1"),
        ([[1.0, 0], [0, -2]], "negative diagonal entry, -2 in row 1"),
        ([[1.0, 0, 0], [0, 1, 0]], "square"),
        ([[2.0, 0], [1, 2]], "not symmetric.*row 0"),
        ([[2, 1j], [1j, 2]], "not symmetric"),
    ],
)
def test_names_the_fault_of_a_matrix(name, form, matrix, message):
    if name == "auto" and "not symmetric" in message:
        np.testing.assert_allclose(P.auto(form(np.array(matrix))) @ np.eye(2), np.linalg.inv(matrix))
        return
    with pytest.raises(ValueError, match=message):
        getattr(P, name)(form(np.array(matrix)))


@pytest.mark.parametrize("name", ANALYSING)
def test_analysis_needs_concrete_finite_entries(name):
    with pytest.raises(TypeError, match="refresh"):
        jax.eval_shape(BUILDERS[name], A2)
    with pytest.raises(TypeError, match="function"):
        BUILDERS[name](lambda v: v)
    with pytest.raises(ValueError, match="not finite in row 1"):
        BUILDERS[name](np.diag([1.0, np.nan]))


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("ssor", {"omega": 2}),
        ("ssor", {"sweeps": -1}),
        ("block_jacobi", {"block_size": 0}),
        ("banded", {"bandwidth": 1.5}),
        ("fsai", {"max_row_length": 0}),
        ("chebyshev", {"degree": 3}),
        ("nystrom", {"rank": 0}),
        ("incomplete_cholesky", {"drop_tol": -1}),
        ("incomplete_cholesky", {"order": "best"}),
        ("multigrid", {"near_null": np.ones((3, 2))}),
        ("multigrid", {"block_size": 3}),
        ("auto", {"backend": "abacus"}),
    ],
)
def test_names_a_bad_option(name, option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}`"):
        getattr(P, name)(A2, **option)


def test_refuses_an_unknown_name_and_a_vector_of_another_size():
    with pytest.raises(ValueError, match="Unknown `M` 'ilu'.*'incomplete_cholesky'"):
        jaxcg.cg(A2, B2, M="ilu")
    for name in ("jacobi", "ssor", "nystrom"):
        with pytest.raises(ValueError, match="`M` was built for"):
            built(name)[0] @ X2


@pytest.mark.parametrize("name", ANALYSING)
def test_adds_up_duplicates_and_leaves_the_matrix_alone(name):
    order = np.concatenate(
        [np.tile(np.arange(a, b)[::-1], 2) for a, b in zip(A.indptr, A.indptr[1:], strict=False)]
    )
    messy = sp.csr_array((A.data[order] / 2, A.indices[order], 2 * A.indptr))
    np.testing.assert_allclose(as_matrix(BUILDERS[name](messy), N), built(name)[1], atol=1e-12)
    np.testing.assert_array_equal(messy.indices, A.indices[order])
    np.testing.assert_array_equal(messy.data, A.data[order] / 2)
