"""A newcomer's mistakes, in every solver. Each message leads to the cure."""

import inspect

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests.contract.solvers import SOLVERS, names_with
from tests.support import A2, B2, tridiagonal


def assert_refused(cure, fun, *args, **options):
    with pytest.raises((TypeError, ValueError), match=cure):
        fun(*args, **options)


@pytest.mark.parametrize("name", names_with("linear", but=["cg-recycling"]))
def test_mistakes_with_a_matrix(name):
    solve = SOLVERS[name].solve
    assert_refused("argument order", solve, B2, A2)
    assert_refused("Use `rtol`", solve, A2, B2, tol=1e-3)
    assert_refused("jax.numpy", solve, lambda v: np.dot(A2, v), B2)


@pytest.mark.parametrize("name", names_with("M"))
def test_mistakes_with_a_preconditioner(name):
    solve = SOLVERS[name].solve
    assert_refused(r"jacobi\(diagonal=", solve, A2, B2, M=A2.diagonal())
    assert_refused(r"Call it: `auto\(A\)`", solve, A2, B2, M=jaxcg.preconditioners.auto)


def test_a_preconditioner_that_returns_nothing():
    method = jaxcg.NewtonCG(preconditioner=lambda x: None)
    assert_refused(r"`preconditioner\(x\)` must be", jaxcg.minimize, lambda x: x @ x, B2, method=method)


def test_the_matrix_in_place_of_its_inverse():
    A = tridiagonal(50)
    assert "not `A` itself" in jaxcg.cg(A, np.arange(50), M=A, maxiter=50)[1].message


@pytest.mark.parametrize("solve", [jaxcg.minimize, jaxcg.least_squares])
def test_mistakes_with_an_objective(solve):
    fun = lambda x: jnp.sum(x**2)
    assert_refused("swapped", solve, B2, fun)
    assert_refused("Use `gtol`", solve, fun, B2, tol=1e-3)
    assert_refused("jax.numpy", solve, lambda x: np.linalg.norm(x), B2)
    assert_refused(r"jnp.array\(x0\)", solve, fun, [1, 2])
    assert_refused("no entries", solve, fun, {})
    assert_refused("compat.scipy", solve, fun, B2, jac=fun)
    assert_refused("no constraints", solve, fun, B2, constraints=())
    assert_refused("list of .* pairs", solve, fun, B2, bounds=[(0, 1)] * 2)


def test_shared_options_come_in_one_order():
    order = list(inspect.signature(jaxcg.cg).parameters)
    linear = "block_cg", "multishift_cg", "conjugate_directions", "cgls", "steihaug_cg", "logdet"
    for name in *linear, "minres", "gmres", "bicgstab", "minimize", "least_squares", "root":
        shared = [option for option in inspect.signature(getattr(jaxcg, name)).parameters if option in order]
        assert shared == sorted(shared, key=order.index), name


def test_numpy_inside_a_curvature():
    assert_refused("`fun`.*jax.numpy", jaxcg.hessian, lambda x: np.linalg.norm(x), B2)
    assert_refused("`model`.*jax.numpy", jaxcg.gauss_newton, np.exp, jnp.sum, B2)


def test_habits_from_other_optimisers():
    assert_refused("no learning rate", jaxcg.optax.hessian_free, 1e-3)
    assert_refused(r"astype\(float\)", jaxcg.optax.nonlinear_cg().init, jnp.arange(2))
