"""Many small leaves are packed inside a solver. The caller's functions, and the results, never show it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.core.leaf_packing import Packing

SHAPES = {"a": (), "b": (2, 1), "c": (0,), "d": (3,), "e": (1, 2)}
TARGET = {name: 1 + np.random.default_rng(0).random(shape) for name, shape in SHAPES.items()}
ZEROS = jax.tree.map(np.zeros_like, TARGET)


def assert_close(found, expected, **options):
    jax.tree.map(lambda a, b: assert_allclose(a, b, strict=True, **options), found, expected)


def loss(x):
    return sum(jnp.sum(jnp.cosh(x[name] - TARGET[name])) for name in SHAPES)


def test_only_small_leaves_of_a_common_dtype_share_an_array():
    v = [*[np.float32([i]) for i in range(4)], np.ones(2), np.ones(10**4, np.float32), np.complex64(1j)]
    packing = Packing.of(v := jax.device_put(v))
    assert [a.shape for a in packing.pack(v)] == [(4,), (2,), (10**4,), ()]
    assert_close(packing.unpack(packing.pack(v)), v)
    assert Packing.of(v[1:]) is None


def test_minimize_with_every_option_that_sees_the_unknowns():
    seen, upper = [], {name: 1.2 if name == "d" else None for name in SHAPES}
    curvature = lambda x: jax.tree.map(lambda a, t: jnp.cosh(a - t), x, TARGET)
    method = jaxcg.NewtonCG(
        hvp=lambda x, v: jax.tree.map(jnp.multiply, curvature(x), v),
        preconditioner=lambda x: lambda r: jax.tree.map(jnp.divide, r, curvature(x)),
    )
    x, info = jaxcg.minimize(
        loss,
        ZEROS,
        method=method,
        bounds=(None, upper),
        mask={name: np.array([True, False, True]) if name == "d" else True for name in SHAPES},
        stop=lambda x, value, grad: abs(grad["a"]) + abs(grad["e"]).sum() + abs(grad["b"]).sum() < 1e-12,
        history="iterates",
        maxiter=20,
        callback=lambda x, info: seen.append(x),
    )
    jax.effects_barrier()
    assert_close(x, TARGET | {"d": np.minimum(TARGET["d"], 1.2) * [1, 0, 1]})
    assert info.active["d"].tolist() == ((TARGET["d"] > 1.2) * [1, 0, 1]).tolist()
    assert_close(jax.tree.map(lambda a: a[-1], info.history.x), x)
    assert_close(seen[-1], x)


def test_a_linear_solve_and_its_gradient():
    times = lambda t: lambda v: jax.tree.map(lambda d, a: t * d * a, TARGET, v)
    inner = lambda u, v: sum(jnp.sum(TARGET[name] * u[name] * v[name]) for name in SHAPES)
    b, seen = jax.tree.map(np.square, TARGET), []

    def total(t):
        options = dict(M=lambda r: r | {"a": 2 * r["a"]}, inner=inner, history="iterates", rtol=1e-12)
        x, info = jaxcg.cg(times(t), b, b, callback=lambda x, info: seen.append(x), **options)
        return ravel_pytree(x)[0].sum(), (x, info)

    slope, (x, info) = jax.grad(total, has_aux=True)(1.0)
    jax.effects_barrier()
    assert_allclose(slope, -ravel_pytree(TARGET)[0].sum())
    for found in x, jax.tree.map(lambda a: a[-1], info.history.x), seen[-1]:
        assert_close(found, TARGET, rtol=1e-9)


@pytest.mark.parametrize(
    "optimiser",
    [
        jaxcg.optax.nonlinear_cg(beta=lambda g, g_old, d_old: 0 * (g["a"] + g_old["a"] + d_old["a"])),
        jaxcg.optax.hessian_free(preconditioner="diagonal"),
    ],
    ids=["nonlinear_cg", "hessian_free"],
)
def test_an_optimiser_stores_its_vectors_leaf_by_leaf(optimiser):
    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    x, state = ZEROS, (first := optimiser.init(ZEROS))
    for _ in range(30):
        x, state = step(x, state)
    assert jax.tree.map(np.shape, state) == jax.tree.map(np.shape, first)
    assert_close(x, TARGET, rtol=1e-5)


@pytest.mark.parametrize(
    "solve",
    [
        lambda x: jaxcg.minimize(lambda x: jnp.sum(ravel_pytree(x)[0] ** 4), x),
        lambda x: jaxcg.cg(lambda v: v, x),
    ],
    ids=["minimize", "cg"],
)
def test_further_leaves_add_no_reductions(solve):
    reductions = lambda leaves: (
        jax.jit(solve).lower([np.ones(400 // leaves)] * leaves).as_text().count(".reduce")
    )
    assert 0 < reductions(40) <= reductions(10)
