"""SSOR, incomplete Cholesky and the band, against dense formulas."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.systems import baseline_iterations, matrix, poisson
from jaxcg import preconditioners as P
from jaxcg.preconditioners._triangular import factor, ic0, ordering, substitution
from tests.preconditioners.support import (
    apply,
    as_matrix,
    diffusion,
    iterations,
    random_definite,
    rough_diffusion,
)
from tests.support import needs_data, tridiagonal, with_spectrum

# Positive definite, but its factor without fill has a negative pivot (Kershaw, 1978).
KERSHAW = np.array([[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])


@pytest.mark.parametrize(
    "build", [P.incomplete_cholesky, functools.partial(P.incomplete_cholesky, fill_factor=0), P.banded]
)
def test_is_exact_on_a_tridiagonal_matrix(build):
    T = tridiagonal(50)
    T[7, 8] = T[8, 7] = -1e-7
    np.testing.assert_allclose(as_matrix(build(T), 50) @ T, np.eye(50), atol=1e-11)


def test_ssor_is_its_formula():
    A, omega = random_definite(31, 0.2, 0, complex).toarray(), 1.4
    D = np.diag(A.diagonal())
    F = D + omega * np.tril(A, -1)
    expected = F @ np.linalg.inv(D) @ F.conj().T / (omega * (2 - omega))
    np.testing.assert_allclose(as_matrix(P.ssor(A, omega=omega), 31) @ expected, np.eye(31), atol=1e-12)


@needs_data
def test_ssor_takes_the_reference_iterations():
    """`benchmarks.linear.preconditioners` has the whole collection."""
    for name in "1138_bus", "bcsstk08", "ex33", "mhd1280b":
        A = matrix(name)
        ratio = iterations(A, P.ssor(A)) / baseline_iterations(name, "ssor")
        # On ex33 the residual hovers at the tolerance: rounding moves the reference itself from 163 to 302.
        assert (0.5 if name == "ex33" else 0.9) <= ratio <= 1.1, name


@pytest.mark.parametrize("size", range(1, 8))
def test_factors_of_a_few_trips_are_exact(size):
    A = with_spectrum(np.arange(1.0, size + 1))
    np.testing.assert_allclose(apply(P.incomplete_cholesky(A, drop_tol=0), A.sum(axis=1)), 1)


@pytest.mark.parametrize("order", ["natural", "minimum-degree"])
def test_no_fill_agrees_with_the_matrix_on_its_pattern(order):
    A = random_definite(40, 0.1, 1, complex).toarray()
    M = P.incomplete_cholesky(A, fill_factor=0, order=order)
    product = np.linalg.inv(as_matrix(M, 40))
    np.testing.assert_allclose(product[A != 0], A[A != 0], atol=1e-12)
    assert abs(product - A).max() > 1e-3
    assert M.nnz == np.count_nonzero(np.tril(A))


def test_a_breakdown_raises_the_diagonal():
    product = np.linalg.inv(as_matrix(P.incomplete_cholesky(KERSHAW, fill_factor=0), 4))
    assert np.linalg.eigvalsh(product).min() > 0
    assert np.all((product.diagonal() > 3.01) & (product.diagonal() < 6))
    indefinite = np.array([[1.0, 2], [2, 1]])
    assert np.linalg.eigvalsh(as_matrix(P.incomplete_cholesky(indefinite), 2)).min() > 0


def test_banded_inverts_the_band():
    A = random_definite(30, 0.15, 2).toarray()
    band = np.triu(np.tril(A, 5), -5)
    np.testing.assert_allclose(as_matrix(P.banded(A, 5), 30) @ band, np.eye(30), atol=1e-12)


def test_fill_is_capped_and_buys_iterations():
    A, counts = rough_diffusion(30), []
    for fill_factor in (0.8, 1.5, np.inf):
        M = P.incomplete_cholesky(A, drop_tol=0, fill_factor=fill_factor)
        assert M.nnz <= fill_factor * A.nnz
        counts.append(iterations(A, M))
    assert counts[0] > counts[1] > counts[2] == 1


def test_a_factor_too_large_to_complete_drops_on_the_way():
    A = poisson(24, 24, 24)
    M = P.incomplete_cholesky(A)
    assert M.dropping and M.nnz <= 3 * A.nnz
    assert 5 * iterations(A, M) < iterations(A, None)
    assert iterations(A, M.refresh(2 * A)) == iterations(A, M)


def test_a_complete_factor_stays_complete_when_zeros_come_alive():
    A = rough_diffusion(6)
    start = A.copy()
    start.data[start.data < 0] = 0
    M = P.incomplete_cholesky(start, drop_tol=0).refresh(A)
    np.testing.assert_allclose(as_matrix(M, 36) @ A, np.eye(36), atol=1e-12)


def test_a_singular_laplacian_gets_a_generalised_inverse():
    A = sp.block_diag([diffusion(np.ones((5, 5)), boundary=0), diffusion(np.ones(4), boundary=0)]).toarray()
    dense = as_matrix(P.incomplete_cholesky(A, drop_tol=0), 29)
    np.testing.assert_allclose(A @ dense @ A, A, atol=1e-10)
    assert 0 < np.linalg.cond(dense) < 1e3


@pytest.mark.parametrize("fill_factor", [0, 3])
def test_refresh_with_unusable_values_stays_definite(fill_factor):
    M = P.incomplete_cholesky(KERSHAW, fill_factor=fill_factor)
    for bad in (-KERSHAW, np.where(KERSHAW == 2, np.nan, KERSHAW)):
        assert np.linalg.eigvalsh(as_matrix(M.refresh(bad), 4)).min() > 0


@pytest.mark.parametrize("seed", range(12))
def test_predicted_fill_is_that_of_a_dense_factorisation(seed):
    A = random_definite(1 + 9 * seed, 0.03, seed)
    A = sp.csr_array(2 * sp.diags_array(A.diagonal()) - A)
    for reorder in (ordering.natural, ordering.minimum_degree):
        order, fill = reorder(A)
        assert fill == np.count_nonzero(np.linalg.cholesky(A.toarray()[order][:, order]))


def test_a_random_network_is_tangled_and_a_mesh_is_not():
    assert ordering.is_tangled(random_definite(8000, 5e-4, 0))
    assert not ordering.is_tangled(poisson(30, 30, 30))


def test_a_dense_row_causes_no_fill_and_no_quadratic_table():
    n = 30_000
    border = sp.csr_array((np.full(n - 1, -1.0), (np.arange(1, n), np.zeros(n - 1, int))), (n, n))
    A = sp.csr_array(border + border.T + sp.diags_array(np.r_[n, np.full(n - 1, 2.0)]))
    assert ordering.minimum_degree(A).fill == 2 * n - 1
    lower = sp.tril(A, -1, "csr")
    assert len(ic0._updates(lower, lower.tocoo().row)) == n - 1


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_largest_trips_compile_to_native_loops(is_complex):
    dtype = complex if is_complex else float
    shapes = substitution.shapes(is_complex)
    for height, width in {max(shapes, key=np.prod), max(shapes, key=lambda shape: shape[::-1])}:
        arrays = (
            np.zeros((9999, 1 + width), np.uint32),
            np.zeros((9999, width, height), dtype),
            np.zeros(99_999, dtype),
        )
        assert "xla_cpu_small_call" in jax.jit(substitution.substitute).lower(*arrays).compile().as_text()


def test_loops_stay_native_under_vmap():
    A = rough_diffusion(12)
    M = P.incomplete_cholesky(A, fill_factor=0)
    native = lambda fun, x: jax.jit(jax.vmap(fun)).lower(x).compile().as_text().count("xla_cpu_small_call")
    assert native(M, np.ones((8, 144))) >= 2
    assert native(lambda w: ic0._eliminate(w, M.updates), np.ones((8, M.sources.size))) >= 1


def test_sweeps_for_accelerators_are_definite_and_approach_the_solve():
    A = random_definite(24, 0.15, 3, complex)
    M = P.ssor(A)
    F, exact = M.factor, as_matrix(M, 24)
    arrays = F.order, F.positions, F.inverse_pivots, F.forward.index, F.forward.weights
    swept = jax.jit(factor._by_sweeps, static_argnames="sweeps")
    one, many = (np.asarray(swept(jnp.eye(24, dtype=complex), *arrays, sweeps=k)).T for k in (1, 12))
    np.testing.assert_allclose(one, one.conj().T, atol=1e-14)
    assert np.linalg.eigvalsh(one).min() > 0
    assert abs(many - exact).max() < 1e-12 < abs(one - exact).max()


def test_elimination_for_accelerators_approaches_the_factor_without_a_loop_over_rows():
    A = random_definite(40, 0.1, 1, complex)
    M = P.incomplete_cholesky(A, fill_factor=0)
    w = jnp.asarray(np.pad(A.data, (1, 0))[M.sources])
    parallel = jax.jit(ic0._eliminate_in_parallel)(w, M.updates)
    np.testing.assert_allclose(parallel, ic0._eliminate(w, M.updates), rtol=1e-5)
    refresh = jax.jit(lambda values: ic0._refresh(M, values).factor.inverse_pivots)
    text = jax.export.export(refresh, platforms=["cuda"])(np.pad(A.data, (1, 0))).mlir_module()
    assert text.count("stablehlo.while") == 1  # over the shifts


@pytest.mark.float32
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_scales_in_single_precision(scale):
    T = tridiagonal(10)
    for M in (P.incomplete_cholesky(scale * T), P.banded(scale * T)):
        np.testing.assert_allclose(apply(M, scale * T[0]), np.eye(10)[0], atol=1e-5)


def test_cholesky_puts_a_dense_row_last():
    grid, row = poisson(60, 60), sp.csr_array(np.full((1, 3600), -1e-7))
    A = sp.csr_array(sp.block_array([[grid, row.T], [row, sp.eye_array(1)]]))
    M, x = P.cholesky(A), np.cos(np.arange(3601))
    assert M.nnz < 2 * P.cholesky(grid).nnz
    np.testing.assert_allclose(M @ (A @ x), x, atol=1e-9)


def test_cholesky_refuses_what_memory_cannot_hold(monkeypatch):
    monkeypatch.setattr(sys.modules[P.cholesky.__module__], "memory_size", lambda: 2**22)
    with pytest.raises(ValueError, match="too large.*0.00419 GB.*`multigrid`"):
        P.cholesky(poisson(20, 20, 20))
