"""Operators whose own arithmetic is coarser than their vectors: TF32 on a GPU, and models in bfloat16."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from jax import lax

import jaxcg
from jaxcg import Status
from tests.contract.solvers import SOLVERS
from tests.support import with_spectrum

pytestmark = [pytest.mark.float32, pytest.mark.optimised]
TF32, BFLOAT16 = 10, 7
B, WEIGHTS = np.float32(np.random.default_rng(0).standard_normal((2, 60)))


def matrix(condition):
    return np.float32(with_spectrum(np.geomspace(1, condition, 60)))


def rounding(A, bits):
    """Multiply as a GPU does, which keeps this many bits of each factor."""
    return lambda v: lax.reduce_precision(A, 8, bits) @ lax.reduce_precision(v, 8, bits)


def error(found, exact):
    return np.linalg.norm(np.asarray(found, float) - exact) / np.linalg.norm(exact)


@functools.partial(jax.jit, static_argnums=(0, 1))
def solve_and_gradient(name, bits, A):
    x, pull_back, info = jax.vjp(lambda b: SOLVERS[name].solve(rounding(A, bits), b), B, has_aux=True)
    return x, info, pull_back(WEIGHTS)[0]


@pytest.mark.parametrize(
    ("name", "bits", "condition"),
    [("cg", TF32, 40), ("minres", BFLOAT16, 3), ("cgls", TF32, 4)],
)
def test_a_default_solve_converges_and_has_a_gradient(name, bits, condition):
    x, info, gradient = solve_and_gradient(name, bits, A := matrix(condition))
    right_hand_side = A @ B if name == "cgls" else B
    assert info.converged and 1e-5 < info.tolerance / np.linalg.norm(right_hand_side) <= 1e-2
    assert max(error(x, np.linalg.solve(A, B)), error(gradient, np.linalg.solve(A, WEIGHTS))) < 1e-2


def test_beyond_the_loosest_tolerance_it_stagnates_and_still_has_a_gradient():
    _, info, gradient = solve_and_gradient("cg", TF32, A := matrix(3000))
    assert info.status == Status.STAGNATED and "TF32" in info.message
    assert error(gradient, np.linalg.solve(lax.reduce_precision(A, 8, TF32), WEIGHTS)) < 1e-2


def test_an_explicit_rtol_is_not_loosened_and_the_message_has_the_cure():
    _, info = jaxcg.cg(rounding(matrix(40), TF32), B, rtol=1e-5)
    assert info.status == Status.STAGNATED and "jax.default_matmul_precision('highest')" in info.message


def test_rounding_is_not_taken_for_asymmetry():
    """With a cap on its iterations, a gradient shows which method found it."""
    A = matrix(40)
    loss = lambda b: WEIGHTS @ jaxcg.cg(rounding(A, BFLOAT16), b, derivative_maxiter=2)[0]
    gradient = jax.jit(jax.grad(loss))(B)
    assert error(gradient, scipy.sparse.linalg.cg(A, WEIGHTS, maxiter=2)[0]) < 1e-2


def test_the_precision_of_the_callers_products_is_left_as_it_is():
    A = matrix(40)
    text = jax.jit(jax.grad(lambda b: jaxcg.cg(lambda v: A @ v, b)[0].sum())).lower(B).as_text()
    assert "dot_general" in text and "HIGHEST" not in text


@pytest.mark.parametrize("solve", [lambda A, b: jaxcg.cg(A, b, M=A), jaxcg.cgls], ids=["cg", "cgls"])
def test_a_function_that_insists_on_bfloat16(solve):
    A, b = jnp.asarray(matrix(1.5), jnp.bfloat16), jnp.asarray(B, jnp.bfloat16)
    x, info = solve(jax.linearize(lambda v: A @ v, b)[1], b)
    assert info.converged and x.dtype == jnp.bfloat16
    assert error(x, np.linalg.solve(np.asarray(A, float), np.asarray(b, float))) < 1e-2
