"""Multigrid for a function: its stencil is found, whatever the grid, the boundaries and the coefficients."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import jaxcg
from jaxcg import preconditioners as P
from tests.preconditioners import support
from tests.support import compilations


def diffusion(k, boundary="dirichlet", mass=0.0):
    """Finite volumes for `mass u - div(k grad u)`, written as a simulation would."""
    xp = np if isinstance(k, np.ndarray) else jnp

    def apply(u):
        result = mass * u
        for axis in range(k.ndim):
            index = np.arange(k.shape[axis]).reshape([-1 if a == axis else 1 for a in range(k.ndim)])
            for step, edge in (1, 0), (-1, k.shape[axis] - 1):
                flux = 2 / (1 / k + 1 / xp.roll(k, step, axis)) * (u - roll(u, step, axis))
                outside = {"periodic": flux, "neumann": 0, "dirichlet": 2 * k * u}[boundary]
                result = result + where(u, index == edge, outside, flux)
        return result

    return apply


def roll(u, step, axis):
    return (np if isinstance(u, np.ndarray) else jnp).roll(u, step, axis)


def where(u, *args):
    return (np if isinstance(u, np.ndarray) else jnp).where(*args)


def patches(shape, decades, seed=0):
    """Coefficients that jump every six or seven cells, out of step with any coarse grid."""
    coarse = 10 ** (decades * np.random.default_rng(seed).random([n // 6 + 1 for n in shape]))
    return coarse[np.ix_(*(np.arange(n) * 2 // 13 for n in shape))]


def load(shape):
    b = np.random.default_rng(1).standard_normal(shape)
    return b - b.mean()


def iterations(A, b, M):
    product = LinearOperator((b.size, b.size), lambda v: np.ravel(A(v.reshape(b.shape))), dtype=float)
    return support.iterations(product, M, b.ravel(), b.shape)


@pytest.mark.parametrize(
    ("shape", "boundary", "decades"),
    [
        ((4099,), "dirichlet", 3),
        ((128, 96), "neumann", 4),
        ((101, 64), "periodic", 6),
        ((2, 700), "periodic", 1),
        ((31, 29, 37), "dirichlet", 3),
        ((40, 1, 41), "neumann", 2),
    ],
    ids=str,
)
def test_about_twenty_iterations_on_any_grid(shape, boundary, decades):
    A, b = diffusion(patches(shape, decades), boundary), load(shape)
    assert iterations(A, b, P.multigrid(A, like=b)) <= 22


@pytest.mark.float32
def test_refresh_under_jit_and_the_gradient_in_single_precision():
    shape = 37, 33
    b = np.float32(load(shape))
    M = P.auto(diffusion(np.ones(shape, np.float32)), like=b)
    assert str(M).startswith("multigrid (37 × 33 > ")

    @jax.jit
    def energy(k, M):
        def of(k):
            x, info = jaxcg.cg(A := diffusion(k), b, M=M.refresh(A))
            return jnp.vdot(b, x), (x, info.iterations)

        return jax.grad(of, has_aux=True)(k)

    energy(np.float32(patches(shape, 1)), M)
    k = np.float32(patches(shape, 2))
    with compilations() as seen:
        gradient, (x, count) = energy(k, M)
    assert not seen and count <= 12
    # The derivative of `bᵀ A⁻¹ b` is `-xᵀ A' x`.
    expected = jax.jit(jax.grad(lambda k: -jnp.vdot(x, diffusion(k)(x))))(k)
    np.testing.assert_allclose(gradient, expected, atol=1e-3 * abs(expected).max())


def fourth_order(u):
    second = lambda axis: sum(
        w * roll(u, k, axis) for k, w in zip(range(-2, 3), [1, -16, 30, -16, 1], strict=True)
    )
    return 0.01 * u + second(0) + second(1)


def flat(u):
    return diffusion(np.ones((45, 38)))(u.reshape(45, 38)).ravel()


def masked(u):
    """A disc, with the rows of the identity outside it."""
    inside = np.hypot(*(np.indices((61, 61)) - 30)) < 28
    return where(u, inside, diffusion(np.ones((61, 61)))(inside * u), u)


def two_fields(u):
    each = [diffusion(np.ones((33, 35)))(u[..., i]) + 0.5 * (u[..., i] - u[..., 1 - i]) for i in (0, 1)]
    return where(u, np.arange(2) == 0, each[0][..., None], each[1][..., None])


@pytest.mark.parametrize(
    ("A", "shape"),
    [(fourth_order, (41, 43)), (flat, (45 * 38,)), (masked, (61, 61)), (two_fields, (33, 35, 2))],
)
def test_other_stencils(A, shape):
    b = load(shape)
    M = P.multigrid(A, like=b)
    twice = lambda u: 2 * A(u)
    assert max(iterations(A, b, M), iterations(twice, b, M.refresh(twice))) <= 22


@pytest.mark.parametrize(
    ("A", "choice"),
    [
        (lambda u: 2 * u + u.mean(), "^jacobi.*dense"),
        (
            lambda u: jnp.fft.ifft2(jnp.fft.fft2(u) * (2 + np.cos(np.arange(40) * np.pi / 20) ** 20)).real,
            "^jacobi.*dense",
        ),
        # No unit vector is likely to meet the one far link, so it is the random vectors that must.
        (lambda u: fourth_order(u).at[3, 4].add(u[25, 26]).at[25, 26].add(u[3, 4]), "for a sparse function"),
    ],
    ids=["mean", "spectral", "far link"],
)
def test_says_why_a_function_is_no_stencil(A, choice):
    like = np.zeros((40, 40))
    assert re.search(choice, str(P.auto(A, like=like)))
    with pytest.raises(ValueError, match="not local"):
        P.multigrid(A, like=like)


def test_a_traced_function_gets_jacobi_and_advice():
    def build(k):
        assert "M.refresh(A)" in str(P.auto(diffusion(k), like=k))

    jax.eval_shape(build, np.ones((40, 40)))


def test_islands_that_appear_later_need_changing():
    """No fixed coarse grid has a point on every island, but a complete factor needs none."""
    shape = 120, 120
    A, b = diffusion(1e-6 + (patches(shape, 1) > 3)), load(shape)
    M = P.auto(diffusion(np.ones(shape)), like=b, changing=True)
    assert iterations(A, b, M.refresh(A)) <= 4


@pytest.mark.float32
def test_a_convolution_is_probed_at_full_precision():
    def as_on_a_gpu(factor):
        is_full = jax.config.jax_default_matmul_precision == "highest"
        return factor if is_full else jax.lax.reduce_precision(factor, exponent_bits=8, mantissa_bits=10)

    weights, like = jnp.array([[0, -1, 0], [-1, 4.01, -1], [0, -1, 0]]), jnp.ones((40, 40))
    A = lambda u: jax.scipy.signal.convolve2d(as_on_a_gpu(u), as_on_a_gpu(weights), "same")
    for build in P.auto, P.multigrid:
        assert str(build(A, like=like)).startswith("multigrid (40 × 40 > 20 × 20")
