"""The budgets of a linear solve: its kernels, its copies of the operator, and the products that it takes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.sparse.linalg import cg as peer
from scipy.sparse.linalg import LinearOperator

import jaxcg
from benchmarks.compilation import program_size
from benchmarks.systems import laplacian
from tests.support import with_spectrum

pytestmark = pytest.mark.float32
B = np.float32(np.random.default_rng(0).standard_normal((64, 64)))
LAPLACIAN = program_size.marked(laplacian)
unrolled = functools.partial(jaxcg.unrolled_cg, iterations=6)


def size_of_solve(solve, **options):
    """Return the copies of the operator, and the kernels."""
    return program_size.size(lambda b: solve(LAPLACIAN, b, **options)[0], [B])[1:]


def size_of_gradient(solve, **options):
    loss = lambda t, b: jnp.sum(solve(lambda u: LAPLACIAN(u) + t * u, b, **options)[0] ** 2)
    return program_size.size(jax.grad(loss), [np.float32(0.1), B])[1:]


@pytest.mark.parametrize(
    ("size", "options", "most_copies", "most_kernels"),
    [
        (size_of_solve, {}, 3, 85),
        (size_of_solve, {"rtol": 1e-4}, 2, 52),
        (size_of_gradient, {}, 7, 180),
        (size_of_gradient, {"maxiter": 1000}, 7, 180),
    ],
)
def test_the_size_of_cg(size, options, most_copies, most_kernels):
    copies, kernels = size(jaxcg.cg, **options)
    assert 0 < copies <= most_copies
    # The budgets of kernels are for XLA's CPU compiler as it fuses from JAX 0.12 on.
    assert kernels <= most_kernels or jax.__version_info__ < (0, 12)


@pytest.mark.parametrize("size", [size_of_solve, size_of_gradient])
def test_unrolled_cg_is_no_larger_than_jax_scipy(size):
    (copies, kernels), (peers_copies, peers_kernels) = size(unrolled), size(peer, maxiter=6)
    assert 0 < copies <= peers_copies
    assert kernels <= peers_kernels or jax.__version_info__ < (0, 12)


def products(run):
    """Count the vectors that pass, in either direction, through the identity that `run` is given."""
    seen = []
    count = lambda v: seen.append(1) or v
    identity = jaxcg.as_operator(LinearOperator((100, 100), count, count, dtype=np.float32))
    seen.clear()
    jax.block_until_ready(jax.jit(lambda: run(identity))())
    return len(seen)


def products_for_six_steps_each_way(solve):
    A, lanes = np.float32(with_spectrum(np.geomspace(0.01, 4, 100))), B.ravel()[:200].reshape(2, 100)

    def run(identity):
        loss = lambda shift, b: jnp.sum(solve(lambda v: A @ identity(v) + shift * v, b)[0] ** 2)
        return jax.vmap(jax.value_and_grad(loss))(jnp.float32([0.01, 0.02]), lanes)

    return products(run) / len(lanes)


@pytest.mark.parametrize(
    ("solve", "most"),
    [
        (functools.partial(jaxcg.cg, rtol=0.0, maxiter=6, derivative_maxiter=6), 26),
        (functools.partial(jaxcg.cg, rtol=1e-5, maxiter=6, derivative_maxiter=6), 26),
        (lambda A, b: jaxcg.compat.jax.cg(A, b, maxiter=6, derivative_maxiter=6), 17),
        (unrolled, 12),
    ],
    ids=["cg-rtol-0", "cg", "drop-in", "unrolled_cg"],
)
def test_products_for_six_steps_each_way_under_vmap(solve, most):
    assert 12 <= products_for_six_steps_each_way(solve) <= most


def test_a_gradient_through_identity_rows_takes_the_products_of_four_solves_at_most():
    inside, b, weights = np.pad(np.ones((8, 8), bool), 1), B[:10, :10], B[10:20, :10]

    def loss(identity, b):
        A = lambda u: jnp.where(inside, laplacian(u := identity(u.ravel()).reshape(10, 10)), u)
        return jnp.sum(weights * jaxcg.cg(A, inside * b)[0])

    forward = products(lambda identity: loss(identity, b))
    assert forward < products(lambda identity: jax.value_and_grad(loss, 1)(identity, b)) <= 4 * forward
