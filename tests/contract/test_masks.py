"""Unknowns that `mask` holds, against a dense solve of the system without them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from benchmarks.systems import poisson
from jaxcg import preconditioners
from tests.contract import images
from tests.contract.diagonal import times
from tests.contract.solvers import SOLVERS, names_with
from tests.support import A2, B2, path_laplacian, with_spectrum

FREE = np.array([False, True, True, False, True, True])
B, X0, WEIGHTS = np.random.default_rng(0).standard_normal((3, 6))


def reduced(A, b, x0, free, xp=np):
    """Solve with rows of the identity in place of the equations that are dropped."""
    return xp.linalg.solve(xp.where(free[:, None], A, xp.eye(len(b))), xp.where(free, b, x0))


@pytest.mark.parametrize("name", names_with("mask"))
def test_the_solution_and_its_gradient_under_a_traced_mask(name):
    """The dropped equations are not symmetric, and their right-hand sides are not even numbers."""
    A = with_spectrum(np.arange(1.0, 7)) + np.outer(~FREE, B)
    A += 0.3 * np.eye(6, k=1) * SOLVERS[name].has("general")

    def gradient(solve):
        loss = lambda A, b, x0, free: (WEIGHTS @ (x := solve(A, b, x0, free)) ** 3, x)
        return jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(A, np.where(FREE, B, np.nan), X0, FREE)

    slopes, x = gradient(lambda A, b, x0, free: SOLVERS[name].solve(A, b, x0, mask=free, rtol=1e-12)[0])
    expected = gradient(lambda *arguments: reduced(*arguments, jnp))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), (slopes, x), expected)
    assert_array_equal(x[~FREE], X0[~FREE])


@pytest.mark.float32
def test_a_prefix_of_a_pytree_and_what_the_history_and_the_callback_see():
    seen, L = [], 1e6 * path_laplacian(6)
    A = lambda v: dict(zip("ab", jnp.split(L @ jnp.append(v["a"], v["b"]), [2]), strict=True))
    b, x0 = {"a": np.zeros(2), "b": np.zeros(4)}, {"a": np.array([9.0, 1]), "b": np.array([0, 0, 0, 5.0])}
    watch = dict(history="iterates", callback=lambda x, info: seen.append(x))
    x, info = jaxcg.cg(A, b, x0, mask={"a": False, "b": np.arange(4) < 3}, **watch)
    jax.effects_barrier()
    assert info.converged
    for found in x, seen[-1], jax.tree.map(lambda a: a[-1], info.history.x):
        assert_allclose(np.append(found["a"], found["b"]), [9, 1, 2, 3, 4, 5], rtol=1e-5)


def test_without_a_start_the_held_values_are_zero_also_with_deflation_and_a_given_m():
    A = with_spectrum(np.arange(1.0, 7))
    x, info = jaxcg.cg(
        A, B.reshape(2, 3), mask=FREE.reshape(2, 3), deflate=[X0], M=np.linalg.inv(A), rtol=1e-12
    )
    assert info.converged
    assert_allclose(x.ravel(), reduced(A, B, 0 * B, FREE), atol=1e-11)


def boundary_problem(n):
    """Return a grid whose rim is held by rows of the identity, a right-hand side, and the mask."""
    free = np.pad(np.ones((n - 2, n - 2), bool), 1).ravel()
    A = sp.csr_array(sp.diags_array(1.0 * free) @ poisson(n, n) + sp.diags_array(1.0 * ~free))
    return A, np.where(free, 1e-3, np.linspace(0, 1, n * n)), free


def test_auto_is_built_for_the_free_unknowns_of_a_matrix_with_rows_of_the_identity():
    A, b, free = boundary_problem(20)
    x, info = jaxcg.cg(A, b, b, mask=free, M="auto", rtol=1e-10)
    assert info.converged and info.iterations <= 2
    assert_allclose(x, np.linalg.solve(A.toarray(), b), atol=1e-9)


def test_columns_of_complex_held_values_with_a_dense_matrix_in_half_precision():
    """There are as many columns as rows, so only the matrix tells which axis the mask is for."""
    A, _, free = boundary_problem(4)
    X0 = 1j * np.random.default_rng(0).standard_normal((16, 16))
    X, info = jaxcg.cg(np.float16(A.toarray()), np.zeros((16, 16)), X0, mask=free, M="ssor", rtol=1e-10)
    assert info.converged
    assert_allclose(X, np.linalg.solve(A.toarray(), ~free[:, None] * X0), atol=1e-9)


def test_a_preconditioner_by_name_in_the_callers_class():
    d, b = images.problem()
    solve = lambda: jaxcg.cg(times(d), b, b, mask=True, M="jacobi")[0].channels
    assert [a.shape for a in jax.eval_shape(solve)] == [(3,), (2, 2)]


def test_auto_finds_the_stencil_of_a_masked_function():
    A, b, free = boundary_problem(40)
    op, b, free = jaxcg.as_operator(A), b.reshape(40, 40), free.reshape(40, 40)
    x, info = jaxcg.cg(lambda u: (op @ u.ravel()).reshape(u.shape), b, b, mask=free, M="auto", rtol=1e-10)
    assert info.converged and info.iterations <= 15
    assert_allclose(x.ravel(), sp.linalg.spsolve(A, b.ravel()), atol=1e-8)


@pytest.mark.parametrize("name", [name for name in preconditioners.__all__ if name.islower()])
def test_every_preconditioner_is_built_for_a_mask_while_an_outer_jit_traces(name):
    A, b, free = boundary_problem(6)
    assert jax.eval_shape(lambda b: jaxcg.cg(A, b, b, mask=free, M=name, rtol=1e-8)[0], b).shape == b.shape


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": np.ones(2)}, "`mask` must hold booleans"),
        ({"mask": [True] * 3}, "`mask` has shape"),
        ({"mask": {"a": True, "b": True}}, "`mask` must have the structure"),
        ({"mask": True, "inner": jnp.vdot}, "`mask` cannot go with `inner`"),
        ({"mask": True, "null_space": [B2]}, "`mask` cannot go with `null_space`"),
    ],
)
def test_a_bad_mask_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.cg(A2, B2, **options)
