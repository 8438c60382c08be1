"""`compat.jax.cg` against the original and dense solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from jax.scipy.sparse.linalg import cg as original
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.compat.jax import bicgstab, cg, gmres
from tests.support import A2, B2, X2, compilations, with_spectrum


def test_iterates_match_the_originals_for_either_sign():
    A = with_spectrum(np.arange(1.0, 7), complex_valued=True)
    b, M = np.arange(6.0) + 1j, np.diag(1 / np.diag(A).real)
    for s, t in [(1, 1), (-1, 1), (-1, -1)]:
        x, info = cg(s * A, b, b, M=t * M, maxiter=3)
        assert info is None
        assert_allclose(x, original(A, s * b, b, M=M, maxiter=3)[0], rtol=1e-10)


@pytest.mark.float32
def test_pytrees_keep_weak_types_and_new_lambdas_compile_nothing():
    def solve(c):
        A = lambda v: {"u": v["u"] + c * v["w"], "w": c * v["u"] + v["w"]}
        return jaxcg.compat.jax.cg(A, {"u": 1.0, "w": jnp.float32(-4)})[0]

    solve(0.25)
    with compilations() as seen:
        x = solve(0.5)
    assert not seen and x["u"].weak_type and not x["w"].weak_type
    assert_allclose([x["u"], x["w"]], [4, -6], rtol=1e-6)


class Product:
    shape = (2, 2)

    def __matmul__(self, v):
        return A2 @ v


@pytest.mark.parametrize("form", [Product, lambda: BCOO.fromdense(A2)])
def test_objects_with_a_product(form):
    assert_allclose(cg(form(), B2)[0], X2)


def test_with_maxiter_alone_the_gradient_is_that_of_the_solution_for_either_sign():
    gradient = jax.jit(jax.grad(lambda t, cap: cg(lambda v: t * (A2 @ v), B2, maxiter=cap)[0].sum()))
    assert_allclose([gradient(t, cap) for t in (1.0, -1.0) for cap in (1, 20)], -X2.sum())


def test_with_both_caps_the_gradient_is_the_originals():
    """The normal equations are singular, so that a complete solve for the gradient would fail."""
    rng = np.random.default_rng(0)
    H, y, target = (rng.standard_normal(shape) for shape in [(8, 20), 8, 20])

    def gradient(solve, **options):
        x = lambda H: solve(lambda v: H.T @ (H @ v), H.T @ y, maxiter=4, **options)[0]
        return jax.jit(jax.grad(lambda H: jnp.sum((x(H) - target) ** 2)))(H)

    assert_allclose(gradient(cg, derivative_maxiter=4), gradient(original), rtol=1e-7)


def test_it_transposes_as_a_tangent_solve():
    def root(b):
        solve = lambda f, x: jnp.linalg.solve(A2, b)
        return jax.lax.custom_root(lambda x: A2 @ x - b, b, solve, lambda g, y: cg(g, y)[0]).sum()

    assert_allclose(jax.grad(root)(B2), np.array([2, 3]) / 11)


def test_a_breakdown_is_nan_since_there_is_no_status():
    assert np.isnan(cg(np.diag([4.0, -1.0]), B2)[0]).all()


def test_an_indefinite_system_and_its_gradient():
    A, b = with_spectrum([-3, -2, 1, 2, 4]), np.arange(5.0)
    x, pull_back = jax.vjp(lambda b: cg(A, b)[0], b)
    assert_allclose([x, *pull_back(b**2)], np.linalg.solve(A, np.c_[b, b**2]).T, atol=1e-5)


def test_a_function_M_may_need_the_shape_of_b_or_a_flat_vector():
    for diagonal in np.diag(A2), np.diag(A2)[:, None]:
        assert_allclose(cg(A2, B2[:, None], M=lambda v, d=diagonal: v / d)[0], X2[:, None])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"x0": {"y": B2}}, ValueError, "x0 and b must have matching tree structure"),
        ({"x0": B2[:, None]}, ValueError, "x0 and b must have matching shape"),
        ({"A": np.zeros((3, 2))}, ValueError, "must be a square matrix"),
        ({"A": [[1]]}, TypeError, "linear operator must be either a function or ndarray"),
        ({"tol": -1.0}, ValueError, "`tol`"),
    ],
)
def test_errors_are_the_originals(arguments, error, message):
    with pytest.raises(error, match=message):
        cg(**{"A": A2, "b": B2} | arguments)


SKEWED = A2 + np.array([[0, 3], [-3, 0]])


def test_bicgstab_has_the_originals_iterate_and_a_breakdown_is_nan():
    x, info = bicgstab(SKEWED, B2, maxiter=1)
    assert info is None
    assert_allclose(x, jax.scipy.sparse.linalg.bicgstab(jnp.asarray(SKEWED), B2, maxiter=1)[0])
    assert np.isnan(bicgstab(SKEWED - A2, B2, maxiter=20)[0]).all()


def test_gmres_counts_restarts_and_its_code_is_zero_only_on_convergence():
    run = lambda A, maxiter: gmres(A, B2, tol=1e-10, restart=1, maxiter=maxiter)
    x, code = run(SKEWED, 3)
    assert code == 3
    assert_allclose(x, jax.scipy.sparse.linalg.gmres(jnp.asarray(SKEWED), B2, restart=1, maxiter=3)[0])
    x, code = run(SKEWED, 2**30)
    assert code == 0 and run(np.nan * SKEWED, 3)[1] == -1
    assert_allclose(x, np.linalg.solve(SKEWED, B2))
    with pytest.raises(ValueError, match="solve_method"):
        gmres(SKEWED, B2, solve_method="qr")
