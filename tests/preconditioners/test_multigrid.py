"""Multigrid's iterations must not grow with the grid, whatever the coefficients."""

import jax
import numpy as np
import pyamg
import pytest
import scipy.sparse as sp

import jaxcg
from benchmarks.systems import poisson
from jaxcg import preconditioners as P
from jaxcg.preconditioners._multigrid import aggregation, galerkin
from tests.preconditioners.support import apply, diffusion, iterations, kept_bytes, with_phases


def cycles(A, **options):
    return iterations(A, P.multigrid(A, **options))


def test_iterations_hardly_grow_from_64_to_1024_squared():
    small = cycles(poisson(64, 64))
    assert small <= 12
    assert cycles(poisson(1024, 1024)) <= 1.5 * small


def test_three_dimensions():
    assert cycles(poisson(32, 32, 32)) <= 13


@pytest.mark.parametrize("dimensions", [2, 3])
def test_coefficients_that_jump_by_a_million(dimensions):
    patches = 1e6 ** np.random.default_rng(0).integers(0, 2, (12 if dimensions == 2 else 4,) * dimensions)
    A = diffusion(np.kron(patches, np.ones((6,) * dimensions)))
    assert cycles(A) <= 18


def test_anisotropy():
    assert cycles(sp.csr_array(sp.kronsum(poisson(48), 1e-3 * poisson(48)))) <= 12


def test_rigid_body_modes_help_elasticity():
    A, modes = pyamg.gallery.linear_elasticity((48, 48))
    A = sp.csr_array(A)
    assert (aggregation.unknowns_per_node(A), aggregation.unknowns_per_node(poisson(48, 48))) == (2, 1)
    assert cycles(A, near_null=modes) <= 14
    assert cycles(A, near_null=modes) < cycles(A, near_null=np.ones(A.shape[0]))


def dense(product, size):
    return np.asarray(
        jax.jit(jax.vmap(lambda A, v: A @ v, (None, 1), 1))(product, np.eye(size, dtype=complex))
    )


def test_refresh_gives_the_galerkin_matrix():
    A = with_phases(poisson(37, 37))
    other = with_phases(diffusion(10 ** np.random.default_rng(0).random((37, 37))))
    found = P.multigrid(A).refresh(other).hierarchy
    fine, coarse = found.levels
    size, scaled = len(coarse.weights), other / float(found.scale)
    T = dense(fine.prolong, size)
    prolongation = T - galerkin.OMEGAS[1] * np.asarray(fine.weights)[:, None] * (scaled @ T)
    np.testing.assert_allclose(
        dense(coarse.matrix, size), prolongation.conj().T @ scaled @ prolongation, atol=1e-9
    )


def test_a_single_precision_cycle_does_not_limit_the_answer():
    A = diffusion(np.kron(1e9 ** np.random.default_rng(0).integers(0, 2, (8, 8)), np.ones((7, 7))))
    assert cycles(A, working_dtype=np.float32) <= cycles(A, working_dtype=np.float64) + 3


def test_a_dense_row_does_not_make_the_coarse_matrix_dense():
    grid = poisson(70, 70)
    link = np.full((1, grid.shape[0]), -1e-3)
    A = sp.csr_array(sp.block_array([[grid + 1e-3 * sp.eye_array(grid.shape[0]), link.T], [link, [[6.0]]]]))
    M = P.multigrid(A)
    assert kept_bytes(M) < 10 * 12 * A.nnz
    assert iterations(A, M) <= 30


def test_a_matrix_with_nothing_to_coarsen():
    A = sp.diags_array(np.arange(1.0, 301), format="csr")
    M = P.multigrid(A)
    assert iterations(A, M) == iterations(A, M.refresh(2 * A)) == 1


@pytest.mark.float32
def test_a_singular_laplacian_in_single_precision():
    A = diffusion(1 + np.random.default_rng(0).random((40, 40)), boundary=0)
    op, M = jaxcg.as_operator(A), P.multigrid(A)
    exact = np.cos(np.arange(1600) / 100)
    for preconditioner in (M, M.refresh(op)):
        x, info = jaxcg.cg(op, A @ exact, M=preconditioner, null_space=[np.ones(1600)])
        assert info.converged and info.iterations <= 10
        np.testing.assert_allclose(x, exact - exact.mean(), atol=1e-3)


def test_products_are_not_fused_into_each_other():
    M = P.multigrid(poisson(40, 40))
    text = apply.lower(M, np.ones(1600)).compile().as_text()
    rows_read = sum("f64[1,40,40]" in line and " slice(" in line for line in text.splitlines())
    assert 0 < rows_read <= 4 * 5


def test_set_up_leaves_the_global_random_state_alone():
    before = np.random.get_state()[1:3]
    P.multigrid(poisson(20, 20))
    jax.tree.map(np.testing.assert_array_equal, np.random.get_state()[1:3], before)
