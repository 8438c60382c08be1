"""`unrolled_cg` against SciPy's iterates, and against the minimiser over the Krylov space in closed form."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.contract.diagonal import answer, problem, times
from tests.support import (
    A2,
    B2,
    X2,
    assert_lowers_for_accelerators,
    compilations,
    every_check_on,
    near_rounding,
    with_spectrum,
)

A, B = with_spectrum(np.geomspace(1, 50, 12)), np.random.default_rng(0).standard_normal(12)
JACOBI = np.diag(1 / np.diag(A))


@pytest.mark.parametrize("options", [{}, {"x0": np.ones(12), "M": JACOBI}], ids=["plain", "x0-and-M"])
def test_it_stands_where_scipy_does(options):
    x, info = jaxcg.unrolled_cg(A, B, iterations=4, **options)
    assert_allclose(x, scipy.sparse.linalg.cg(A, B, maxiter=4, **options)[0])
    assert_allclose(info.residual_norm, np.linalg.norm(B - A @ x))
    assert info.iterations == 4 and info.status == Status.MAX_ITERATIONS and "jaxcg.cg" in info.message


def krylov_minimiser(A, b, x0, M, steps):
    basis = [M @ (b - A @ x0)]
    while len(basis) < steps:
        basis.append(M @ (A @ basis[-1]))
    V = jnp.stack(basis, 1)
    return x0 + V @ jnp.linalg.solve(V.conj().T @ A @ V, V.conj().T @ (b - A @ x0))


def test_first_and_second_derivatives_are_those_of_the_steps():
    H, change = (with_spectrum(np.linspace(1, 9, 12), seed, complex_valued=True) for seed in (0, 1))

    def derivatives(solve):
        arguments = lambda t: (H + t[0] * change, B + t[1], t[2] * B[::-1], JACOBI + t[3] * np.eye(12))
        loss = lambda t: jnp.sum(jnp.abs(solve(*arguments(t)) - 1) ** 2)
        return np.vstack(jax.jit(lambda t: (jax.grad(loss)(t), jax.hessian(loss)(t)))(jnp.full(4, 0.1)))

    found = derivatives(lambda A, b, x0, M: jaxcg.unrolled_cg(A, b, x0, M=M, iterations=3)[0])
    assert_allclose(found, derivatives(lambda *arguments: krylov_minimiser(*arguments, 3)), rtol=1e-7)


@jax.jit
def sixty_steps(A, b):
    total = lambda t, b: ((found := jaxcg.unrolled_cg(t * A, b, iterations=60))[0].sum(), found)
    return jax.grad(total, (0, 1), has_aux=True)(1.0, b)


@near_rounding
def test_steps_after_the_solution_are_skipped_whatever_the_scale():
    K = with_spectrum(np.linspace(1, 4, 12))
    exact = np.linalg.solve(K, B)
    for a, c in (1, 1), (1e-10, 1), (1e10, 1), (1, 1e-25), (1, 1e25):
        (in_A, in_b), (x, info) = sixty_steps(np.float32(a * K), np.float32(c * B))
        assert info.iterations < 20 and not info.converged
        assert_allclose(np.float64(x) * a / c, exact, atol=1e-5)
        assert_allclose(float(in_A) * a / c, -exact.sum(), rtol=1e-4)
        assert_allclose(np.float64(in_b) * a, np.linalg.solve(K, np.ones(12)), atol=1e-2)


@near_rounding
def test_an_exact_solution_or_a_zero_matrix_makes_nothing_nan():
    for K, b, steps in (2 * np.eye(12), B, 1), (A, 0 * B, 0), (0 * A, B, 0):
        gradients, (x, info) = sixty_steps(np.float32(K), np.float32(b))
        assert info.iterations == steps and all(np.isfinite(a).all() for a in (x, *gradients))


@near_rounding
def test_non_finite_input_gives_nan():
    for bad in np.nan, np.inf:
        for K, b in (A + np.diag(np.r_[bad, np.zeros(11)]), B), (A, np.r_[bad, B[1:]]):
            _, (x, info) = sixty_steps(np.float32(K), np.float32(b))
            assert info.status == Status.NON_FINITE and np.isnan(x).all()


@near_rounding
def test_a_solution_that_overflows_is_named():
    _, (_, info) = sixty_steps(np.float32(1e-30 * A), np.float32(1e30 * B))
    assert info.status == Status.NON_FINITE


def test_a_start_at_the_solution_and_no_iterations_take_no_step():
    for x0, iterations in (X2, 5), (B2, 0):
        x, info = jaxcg.unrolled_cg(A2, B2, x0, iterations=iterations)
        assert info.iterations == 0 and np.all(x == x0)


def test_another_inner_product():
    mass = np.linspace(1, 5, 12)
    x, _ = jaxcg.unrolled_cg(
        lambda v: A @ v / mass, B / mass, iterations=3, inner=lambda u, v: u @ (mass * v)
    )
    assert_allclose(x, krylov_minimiser(A, B, np.zeros(12), np.diag(1 / mass), 3))


def test_a_mixed_pytree_under_every_check_and_new_lambdas_compile_nothing():
    d, b = problem(complex_leaf=True)
    with every_check_on():
        jaxcg.unrolled_cg(times(d), b, iterations=5)
        with compilations() as compiled:
            x, _ = jaxcg.unrolled_cg(times(d), b, iterations=5)
    assert not compiled
    chex.assert_trees_all_equal_shapes_and_dtypes(x, b)
    chex.assert_trees_all_close(jax.device_get(x), answer(d, b))


def test_it_lowers_for_accelerators():
    d, b = problem(np.float32)
    total = lambda d: jaxcg.unrolled_cg(times(d), b, iterations=3)[0]["u"].sum()
    assert_lowers_for_accelerators(jax.grad(total), d)


def test_the_count_must_be_a_whole_number_that_is_not_traced():
    solve = lambda iterations: jaxcg.unrolled_cg(A2, B2, iterations=iterations)
    for call, count in (jax.jit(solve), 3), (solve, None), (solve, -1), (solve, 2.5):
        with pytest.raises((TypeError, ValueError), match="`iterations`"):
            call(count)
