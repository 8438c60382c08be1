"""The tiled kernel operator, against the stored matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.operators import kernel

POINTS = np.random.default_rng(0).standard_normal((23, 2))
stored = lambda t: jnp.exp(-t * ((POINTS[:, None] - POINTS[None]) ** 2).sum(-1)) + t * jnp.eye(23)
tiled = lambda t, points=POINTS, tile=5: kernel(
    lambda x, y: jnp.exp(-t * jnp.sum((x - y) ** 2)), points, t, tile=tile
)


def test_products_and_the_diagonal():
    assert_allclose(tiled(0.5) @ POINTS, stored(0.5) @ POINTS)
    assert_allclose(tiled(0.5) @ POINTS[:, 0], stored(0.5) @ POINTS[:, 0])
    assert_allclose(tiled(0.5).diagonal(), np.full(23, 1.5))


def test_the_gradient_of_a_solve():
    found = jax.grad(lambda t: jaxcg.cg(tiled(t), POINTS[:, 0], rtol=1e-12)[0].sum())(0.5)
    assert_allclose(found, jax.grad(lambda t: jnp.linalg.solve(stored(t), POINTS[:, 0]).sum())(0.5))


def test_a_gradient_never_holds_the_matrix():
    n = 20_000
    loss = lambda t, points: jaxcg.cg(tiled(t, points, None), points[:, 0])[0].sum()
    compiled = jax.jit(jax.grad(loss)).lower(0.5, jax.ShapeDtypeStruct((n, 2), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * n * n / 20


def test_a_function_of_all_points_is_refused():
    with pytest.raises(ValueError, match="`function`.*scalar"):
        kernel(lambda x, y: x * y, POINTS)
