"""Rows of different scales hide no error, and a derivative is that of the solution returned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxcg
from benchmarks.optimisation import trust
from tests.contract.padded import solve
from tests.contract.solvers import each_solver
from tests.support import near_rounding

CHAIN = 2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1)
PENALISED, LOAD = CHAIN + np.diag(np.r_[1e12, np.zeros(28), 1e12]), np.r_[1e12, np.zeros(28), 3e12]


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("solver", "ways"), [("cg", ["penalty", "free"]), ("cg, function", ["eliminated", "replaced rows"])]
)
def test_a_slice_of_the_benchmark(solver, ways):
    families = [f"diffusion, {way}" for way in ways]
    outcomes = {problem: found for _, problem, found in trust.sweep(families, [solver], 4, [np.float32])}
    assert len(outcomes) == 8 and all(found == ["solved"] for found in outcomes.values()), outcomes


@near_rounding
@each_solver("definite", but=["variant"])
def test_a_penalty_does_not_hide_the_interior(name):
    x, info = solve(name, PENALISED, LOAD)
    assert np.all(info.converged)
    assert_allclose(x.ravel(), np.linspace(1, 3, 30), rtol=1e-3)


@pytest.mark.parametrize(("size", "stored"), [(1e-4, False), (1e-4, True), (1e-2, True)])
def test_one_small_row_among_many_is_weighed(size, stored):
    n = 100_000
    A = sp.block_diag([sp.diags_array([-0.3, 1, -0.3], offsets=[-1, 0, 1], shape=(n, n)), [[size]]], "csr")
    exact, op = np.cos(np.arange(n + 1) ** 2), jaxcg.as_operator(A)
    x, info = jaxcg.cg(op if stored else lambda v: op @ v, A @ exact)
    assert info.converged
    assert_allclose(x, exact, atol=5e-3)


def test_a_saddle_point_whose_multipliers_are_far_larger_than_its_other_unknowns():
    """As in the flow of the Earth's mantle, whose viscosity is 1e21."""
    rng = np.random.default_rng(0)
    C, f = rng.standard_normal((10, 30)), np.r_[rng.standard_normal(30), np.zeros(10)]
    system = lambda k, c: np.block([[k * CHAIN, c * C.T], [c * C, np.zeros((10, 10))]])
    x, info = jaxcg.minres(system(1e21, 1e4), f)
    assert info.converged
    assert_allclose(x * np.repeat([1e21, 1e4], [30, 10]), np.linalg.solve(system(1, 1), f), rtol=1e-3)


def test_with_jacobi_scaling_the_history_is_still_of_the_plain_residual():
    _, info = jaxcg.cg(PENALISED, LOAD, maxiter=60, history="iterates")
    assert info.converged and info.iterations > 10
    true_norms = np.linalg.norm(LOAD - info.history.x @ PENALISED, axis=1)
    assert_allclose(info.history.residual_norm, true_norms, rtol=1e-3, atol=1e-2)


def test_an_explicit_rtol_is_in_the_plain_norm():
    _, info = solve("cg", PENALISED, LOAD, rtol=1e-5)
    assert info.converged and info.iterations == 1


@near_rounding
def test_logdet_is_right_for_unlike_rows_and_owns_up_to_its_bias():
    d = np.float32([3e9, 2, 5, 0.5])
    value, info = jaxcg.logdet(np.diag(d), jax.random.key(0))
    assert info.converged and abs(value - np.log(d).sum()) < 1e-2
    value, info = jaxcg.logdet(
        np.diag(np.geomspace(1, 1e4, 30, dtype=np.float32)), jax.random.key(0), maxiter=2
    )
    assert abs(value - 15 * np.log(1e4)) <= info.standard_error + 1e-2


def test_the_gradient_uses_the_transpose_where_rows_were_replaced():
    A, w = CHAIN.copy(), np.cos(np.arange(30.0))
    A[[0, -1]] = np.eye(30)[[0, -1]]
    gradient = jax.jit(jax.grad(lambda f: w @ jaxcg.cg(A, jnp.pad(f, 1), rtol=1e-10)[0]))(jnp.ones(28))
    assert_allclose(gradient, np.linalg.solve(A.T, w)[1:-1], rtol=1e-6)


def test_a_batch_can_drop_a_member_that_failed():
    def member(d, shift):
        x, info = jaxcg.cg(lambda v: (d + shift) * v, jnp.ones(2))
        return jnp.where(info.converged, x.sum(), 0)

    d = np.array([[1, 2], [3, -3], [4, 5.0]])
    slope = jax.jit(jax.grad(lambda shift: jax.vmap(member, (0, None))(d, shift).sum()))(0.0)
    assert_allclose(slope, -np.sum(d[[0, 2]] ** -2), rtol=1e-6)


def test_wide_least_squares_projects_its_start_also_for_zero_data():
    A, x0 = np.array([[1.0, 2, 0], [0, 1, 1]]), np.array([1.0, 5, -2])
    assert_allclose(jaxcg.cgls(A, np.zeros(2), x0)[0], x0 - np.linalg.pinv(A) @ A @ x0, atol=1e-4)


def test_wide_least_squares_has_the_shortest_solution_and_its_derivative_with_jacobi():
    matrix, b = lambda a: jnp.array([[a, 1, 0], [0, 3, a]]), jnp.array([1.0, 2])
    fit = lambda a: (jaxcg.cgls(matrix(a), b, M="jacobi", rtol=1e-12)[0],) * 2
    dense = lambda a: (jnp.linalg.pinv(matrix(a)) @ b,) * 2
    for found, expected in zip(
        *(jax.jit(jax.jacrev(f, has_aux=True))(2.0) for f in (fit, dense)), strict=True
    ):
        assert_allclose(found, expected, atol=1e-8)


def test_complex_data_count_twice_against_real_unknowns():
    parts = np.random.default_rng(0).standard_normal((2, 2, 3))
    A = parts[0] + 1j * parts[1]
    fit = lambda d: jaxcg.cgls(lambda x: A @ x, d[:2] + 1j * d[2:], jnp.zeros(3), rtol=1e-10)[0]
    assert_allclose(jax.jit(jax.jacfwd(fit))(np.ones(4)), np.linalg.pinv(parts.reshape(4, 3)), atol=1e-8)
