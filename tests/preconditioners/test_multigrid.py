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
from tests.preconditioners.support import apply, diffusion, iterations, random_definite, with_phases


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


def test_refresh_gives_the_galerkin_matrix():
    A = with_phases(poisson(45, 45))
    other = with_phases(diffusion(10 ** np.random.default_rng(0).random((45, 45))))
    fine, coarse = P.multigrid(A).refresh(other).levels
    T = fine.transfer.prolong.to_scipy()
    prolongation = T - galerkin.SMOOTHING * sp.diags_array(np.asarray(fine.weights)) @ other @ T
    assert abs(coarse.matrix.to_scipy() - prolongation.conj().T @ other @ prolongation).max() < 1e-10


def test_colours_reveal_a_matrix_with_a_dense_row():
    A = random_definite(300, 0.005, 0, complex).tolil()
    A[5, :], A[:, 5], A[5, 5] = 1j, -1j, 400
    A = sp.csr_array(A)
    colours, places, mirrored = galerkin.colouring(A)
    found = (A @ np.eye(colours.max() + 1)[colours]).T.ravel()[places]
    np.testing.assert_allclose(np.where(mirrored, found.conj(), found), A.data)
    assert colours.max() < 40


def test_a_dense_row_does_not_make_the_coarse_matrix_dense():
    grid = poisson(70, 70)
    link = np.full((1, grid.shape[0]), -1e-3)
    A = sp.csr_array(sp.block_array([[grid + 1e-3 * sp.eye_array(grid.shape[0]), link.T], [link, [[6.0]]]]))
    M = P.multigrid(A)
    assert sum(level.matrix.to_scipy().nnz for level in M.levels) < 3 * A.nnz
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
    rows_read = sum("f64[1,1600]" in line and " slice(" in line for line in text.splitlines())
    assert 0 < rows_read <= 4 * 5


def test_set_up_leaves_the_global_random_state_alone():
    before = np.random.get_state()[1:3]
    P.multigrid(poisson(20, 20))
    jax.tree.map(np.testing.assert_array_equal, np.random.get_state()[1:3], before)
