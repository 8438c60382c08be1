"""Small systems on which solvers go wrong, for every solver, against closed forms and dense solves."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.contract.padded import bound, solve
from tests.contract.solvers import SOLVERS, each_solver, names_with
from tests.support import (
    A2,
    B2,
    X2,
    in_float32,
    near_rounding,
    path_laplacian,
    scaled_system,
    tridiagonal,
    with_spectrum,
)

each_linear = each_solver("linear")
# The normal equations square the condition number, and have a residual of their own.
on_A_itself = each_solver("linear", but=["cgls"])
WAVE = tridiagonal(200, np.float32), np.sin(np.arange(200) / 50).astype(np.float32)


def assert_is_one_iteration(x, info):
    assert_allclose(x, [0.25, 0.5])
    assert info.status == Status.MAX_ITERATIONS and not info.converged
    assert_allclose(info.residual_norm, 0.559, atol=1e-3)


@each_solver("iterates")
def test_one_iteration_is_the_textbooks(name):
    assert_is_one_iteration(*solve(name, A2, B2, maxiter=1))


def test_one_iteration_is_the_same_in_an_eager_call_and_under_vmap_and_grad():
    once = lambda b: jaxcg.cg(A2, b, maxiter=1)
    x, _, info = jax.vjp(once, B2, has_aux=True)
    for result in once(B2), jax.tree.map(lambda a: a[0], jax.vmap(once)(B2[None])), (x, info):
        assert_is_one_iteration(*result)


@each_solver("iterates")
def test_the_cap_returns_the_last_iterate_although_the_start_has_a_smaller_residual(name):
    A, b = tridiagonal(100), np.ones(100)
    x, info = solve(name, A, b, maxiter=40)
    assert_allclose(x, sp.linalg.cg(A, b, maxiter=40)[0], rtol=1e-9)
    assert info.iterations == 40 and info.residual_norm > np.linalg.norm(b)


@each_solver("linear", "maxiter")
def test_convergence_at_the_cap_counts(name):
    assert solve(name, A2, B2, maxiter=2)[1].converged


@each_solver("linear", "x0", "maxiter")
def test_convergence_at_the_start_counts(name):
    x, info = solve(name, A2, B2, x0=X2)
    assert info.converged and info.iterations == 0 and np.all(x == X2)


@near_rounding
def test_an_unreachable_tolerance_stagnates_early_with_the_real_residual():
    A, b = WAVE
    x, info = solve("cg", A, b, rtol=1e-6)
    assert info.status == Status.STAGNATED and info.iterations < 1200
    assert_allclose(info.residual_norm, np.linalg.norm(b - A.astype(float) @ np.asarray(x)), rtol=0.3)
    assert info.residual_norm < 5e-4 * np.linalg.norm(b)
    assert "jax_enable_x64" in info.message


@near_rounding
@each_solver("definite")
def test_the_default_tolerance_gives_way_to_rounding_and_says_so(name):
    A, b = WAVE
    x, info = solve(name, A, b)
    assert info.converged and 1e-5 < info.tolerance / np.linalg.norm(b) <= 1e-2
    assert np.linalg.norm(b - A.astype(float) @ np.asarray(x)) <= info.tolerance
    assert solve("cg", A, b, x0=x)[1].iterations == 0


@near_rounding
def test_zero_tolerances_end_at_the_solution():
    A, _, s = scaled_system()
    x, _ = solve("cg", A, np.ones(20), M=np.diag(1 / A.diagonal()), rtol=0.0, maxiter=500)
    assert_allclose(x, s, rtol=1e-5)


@each_solver("M")
def test_zero_tolerances_end_at_the_solution_in_float64(name):
    A, _, s = scaled_system()
    M = np.diag(1 / A.diagonal().astype(float))
    assert_allclose(solve(name, np.float64(A), np.ones(20), M=M, rtol=0.0, maxiter=500)[0], s, rtol=1e-5)


@near_rounding
@each_solver("linear", "x0")
def test_a_zero_right_hand_side_gives_zero_from_any_start(name):
    x, info = solve(name, scaled_system()[0], np.zeros(20), x0=np.ones(20))
    assert info.converged and not np.any(x)


@near_rounding
@each_linear
def test_scale_does_not_matter(name):
    A, b = with_spectrum(np.linspace(1, 30, 20)), np.ones(20)
    for a, c in (1, 1e-25), (1, 1e25), (1e-30, 1), (1e30, 1), (1e-30, 1e-30), (1e30, 1e30):
        x, info = solve(name, a * A, c * b)
        assert info.converged, (a, c, info.message)
        assert_allclose(
            np.asarray(x, float) * a / c, np.linalg.solve(A, b), rtol=1e-3, atol=bound(name, 1e-5, 1e-4)
        )


@near_rounding
@each_solver("definite")
def test_a_badly_scaled_matrix_is_not_taken_for_a_singular_one(name):
    d = 10.0 ** np.arange(0, 12, 2)
    # Two variants have no Jacobi scaling, and get the system as it is: padding adds to its rounding error.
    is_padded = name not in ("cg-mixed-precision", "cg-recycling")
    run = functools.partial(solve, name) if is_padded else SOLVERS[name].solve
    x, info = run(np.diag(d), np.ones(6), maxiter=500)
    assert info.converged
    assert_allclose(x, 1 / d, rtol=1e-3)


def assert_refuses_non_finite(name, where, **given):
    for bad in np.nan, np.inf:
        spoilt = {"A": A2, "b": B2, **given}
        spoilt[where] = spoilt[where].copy()
        spoilt[where].flat[0] = bad
        x, info = solve(name, **spoilt)
        assert info.status == Status.NON_FINITE and np.isnan(x).all(), (where, bad)


@each_linear
def test_a_non_finite_system_gives_nan(name):
    assert_refuses_non_finite(name, "A")
    assert_refuses_non_finite(name, "b")


@on_A_itself
def test_a_traced_tolerance_of_nan_ends_the_solve(name):
    assert not solve(name, A2, B2, rtol=np.nan)[1].converged


@near_rounding
def test_a_right_hand_side_whose_norm_overflows_does_not_pass_any_start():
    _, info = solve("cg", np.eye(4), np.full(4, 2e38), x0=np.full(4, 1e38))
    assert info.status == Status.NON_FINITE


def test_mixed_precision_does_not_take_a_small_eigenvalue_for_a_negative_one():
    x, info = solve("cg-mixed-precision", np.diag([1, 1e-9]), [1, 1e-3], rtol=1e-10)
    assert info.converged
    assert_allclose(x, [1, 1e6], rtol=1e-6)


@each_solver("linear", "x0")
def test_a_non_finite_start_gives_nan(name):
    assert_refuses_non_finite(name, "x0", x0=np.zeros(2))


@each_solver("M")
def test_a_non_finite_preconditioner_gives_nan(name):
    assert_refuses_non_finite(name, "M", M=np.eye(2))


@each_solver("M", but=["general"])
def test_a_bad_preconditioner_is_named(name):
    for M in -np.eye(2), np.zeros((2, 2)), np.diag([1.0, -1.0]):
        x, info = solve(name, A2, B2, M=M)
        assert info.status == Status.BAD_PRECONDITIONER and np.isfinite(x).all()


def test_each_lane_has_its_own_tolerance_and_count():
    A, bs = tridiagonal(10), np.stack([np.zeros(10), np.eye(10)[0], np.full(10, 1e-12), np.full(10, 1e12)])
    xs, info = jax.vmap(lambda b: jaxcg.cg(A, b))(bs)
    assert_allclose(xs, np.linalg.solve(A, bs.T).T, rtol=1e-9)
    assert info.converged.all() and info.iterations.tolist() == [0, 10, 5, 5]
    assert_allclose(info.tolerance, 1e-5 * np.linalg.norm(bs, axis=1))


@each_solver("definite")
def test_an_indefinite_matrix_is_named(name):
    for d in (-1.0, -0.5):
        x, info = solve(name, np.diag([1.0, d]), np.ones(2))
        assert info.status == (
            Status.NEGATIVE_CURVATURE if name == "steihaug_cg" else Status.NOT_POSITIVE_DEFINITE
        )
        assert np.isfinite(x).all() and not info.converged
    assert_allclose(x, [4, 4], rtol=bound(name, 1e-7, 1e-6))  # the last sound iterate


@on_A_itself
def test_an_asymmetric_matrix_never_converges_on_a_wrong_answer(name):
    for A in np.array([[1.0, 2.0], [0.0, 1.0]]), np.triu(tridiagonal(30)):
        b = np.arange(1.0, A.shape[0] + 1)
        x, info = solve(name, A, b)
        assert np.isfinite(x).all()
        if info.converged:
            assert np.linalg.norm(b - A @ np.asarray(x)) <= info.tolerance
        else:
            assert "symmetric" in info.message


@each_solver("linear", "maxiter")
def test_a_consistent_singular_system_needs_no_help(name):
    x, info = solve(name, path_laplacian(4), [1, 0, 0, -1])
    assert info.converged
    assert_allclose(x, [1.5, 0.5, -0.5, -1.5], rtol=bound(name, 1e-7, 1e-6))


def inconsistent(n, dtype):
    A, b = path_laplacian(n), (np.arange(n) - (n - 1) / 2) * 8 / n + 1e-3
    return A.astype(dtype), b.astype(dtype), np.linalg.pinv(A, 1e-12) @ b


# To a trust region, a flat direction is one to follow. BiCGStab cannot see one, and is for regular systems.
@each_solver("linear", but=["cgls", "steihaug_cg", "bicgstab"])
@pytest.mark.parametrize("dtype", [in_float32(np.float32), np.float64])
def test_an_inconsistent_system_fails_with_a_bounded_x(name, dtype):
    for n in [8] if dtype == np.float32 else [8, 200]:
        A, b, exact = inconsistent(n, dtype)
        x, info = solve(name, A, b)
        assert not info.converged and np.abs(x).max() < 10 * np.abs(exact).max(), (n, dtype)
        assert ("singular" if name in ("minres", "gmres") else "null_space") in info.message


@each_solver("definite", but=["steihaug_cg"])
def test_no_inconsistent_system_makes_x_run_away(name):
    rng = np.random.default_rng(0)
    for _ in range(200 if name == "cg" else 30):
        A, b = path_laplacian(8) * rng.uniform(0.5, 2), rng.standard_normal(8)
        x, _ = solve(name, A, b := b - b.mean() + 10 ** rng.uniform(-3, 0))
        assert np.abs(x).max() < 100 * np.abs(np.linalg.pinv(A, 1e-12) @ b).max()


def test_mixed_precision_takes_functions_that_insist_on_float64():
    A, b = with_spectrum([1, 2, 5], 0), np.ones(3)
    product, identity = (jax.linearize(f, b)[1] for f in (lambda v: A @ v, lambda v: 1.0 * v))
    inner = lambda u, v: u @ identity(v)
    x, info = jaxcg.cg(product, b, M=identity, inner=inner, rtol=1e-12, working_dtype=np.float32)
    assert info.converged
    np.testing.assert_allclose(x, np.linalg.solve(A, b), rtol=1e-10)


def test_mixed_precision_drops_a_direction_that_rounding_has_spoilt():
    rng = np.random.default_rng(0)
    for seed in range(20):
        A, b = with_spectrum([1, 2, 5], seed), rng.standard_normal(3)
        assert jaxcg.cg(A, b, rtol=1e-13, maxiter=15, working_dtype=np.float32)[1].converged


@pytest.mark.parametrize(
    ("name", "n", "dtype"),
    [in_float32("cg", 200, np.float32), ("cg-single-reduction", 8, np.float64), ("block_cg", 8, np.float64)],
)
def test_an_inconsistent_system_converges_once_its_null_space_is_given(name, n, dtype):
    A, b, exact = inconsistent(n, dtype)
    x, info = SOLVERS[name].solve(A, b, x0=np.ones(n), null_space=[np.full(n, 3.0), np.ones(n)], M="jacobi")
    assert info.converged
    assert_allclose(x, exact, atol=1e-3 * np.abs(exact).max())
    assert_allclose(info.null_space_norm, 1e-3 * n**0.5, rtol=1e-2)


def test_a_complex_matrix_promotes_a_real_right_hand_side():
    A = jnp.array([[2, 1j], [-1j, 2]])
    for given in A, lambda v: A @ v:
        assert_allclose(jaxcg.cg(given, np.array([1.0, 0.0]))[0], [2 / 3, 1j / 3])


MIXED = {"real": np.ones(2, np.float32), "complex": np.full((2, 2), 1j), "half": np.array(3, jnp.bfloat16)}


def test_each_leaf_keeps_its_dtype():
    x, info = jaxcg.cg(lambda v: v, MIXED)
    assert info.converged
    chex.assert_trees_all_equal_shapes_and_dtypes(x, MIXED)
    chex.assert_trees_all_equal(jax.device_get(x), MIXED)


ARRAY_LIKES = {
    "integers": (A2.astype(int), B2.astype(int)),
    "lists": ([[4, 1], [1, 3]], [1, 2]),
    "matrix": (A2.view(np.matrix), B2[:, None].view(np.matrix)),
    "column": (A2, B2[:, None]),
    "empty": (np.zeros((0, 0)), np.zeros(0)),
    "scalar": (4.0, 2.0),
}


@pytest.mark.parametrize("kind", ARRAY_LIKES)
def test_array_likes_solve_as_floats_in_the_shape_of_b(kind):
    A, b = ARRAY_LIKES[kind]
    x, info = jaxcg.cg(A, b)
    assert info.converged and x.shape == np.shape(b) and x.dtype == np.float64
    assert_allclose(np.atleast_2d(np.asarray(A)) @ np.ravel(x), np.ravel(b))


@pytest.mark.parametrize("name", names_with("linear", "maxiter", but=["main", "variant"]))
def test_the_other_solvers_give_the_same_shapes_and_dtypes(name):
    traced = lambda A, b: jax.eval_shape(lambda: SOLVERS[name].solve(A, b)[0])
    chex.assert_trees_all_equal_shapes_and_dtypes(traced(lambda v: v, MIXED), MIXED)
    assert traced(A2 + 0j, B2).dtype == np.complex128
    # The columns of `block_cg` have an axis of their own.
    for A, b in [] if name == "block_cg" else map(ARRAY_LIKES.get, ["lists", "matrix", "empty", "scalar"]):
        assert (x := traced(A, b)).shape == np.shape(b) and x.dtype == np.float64


def test_duplicate_unsorted_and_zero_entries_add_up():
    A = sp.coo_array(([3.0, 1, 1, 0, 1, 3], ([1, 0, 1, 0, 0, 0], [1, 1, 0, 1, 0, 0])))
    assert_allclose(jaxcg.cg(A, B2)[0], X2, rtol=1e-5)
