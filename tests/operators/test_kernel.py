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


@pytest.mark.parametrize("reduction", [jnp.sum, lambda squares: squares @ np.ones(2)], ids=["sum", "dot"])
def test_a_second_set_of_points_in_a_pytree(reduction):
    function = lambda s, t: s["size"] * t["size"] * jnp.exp(-reduction((s["at"] - t["at"]) ** 2))
    sizes, new = np.arange(1.0, 24), POINTS[:7] + 0.5
    K = kernel(function, {"at": new, "size": sizes[:7]}, others={"at": POINTS, "size": sizes}, tile=3)
    dense = np.outer(sizes[:7], sizes) * np.exp(-((new[:, None] - POINTS) ** 2).sum(-1))
    assert K.shape == (7, 23)
    assert_allclose(K @ POINTS, dense @ POINTS)
    assert_allclose(K.T @ sizes[:7], dense.T @ sizes[:7])
    assert_allclose(K.diagonal(), np.diag(dense))


def test_a_list_is_a_sequence_of_points_unless_its_arrays_differ():
    assert kernel(jnp.vdot, list(POINTS)).shape == (23, 23)
    weighted = kernel(lambda s, t: s[1] * t[1] * s[0] @ t[0], (POINTS, np.full(23, 2.0)))
    assert_allclose(weighted @ POINTS, 4 * POINTS @ POINTS.T @ POINTS)


def test_mistakes_in_the_points():
    with pytest.raises(ValueError, match="`others`.*as many"):
        kernel(jnp.vdot, POINTS, others={"a": POINTS, "b": POINTS[:3]})
    with pytest.raises(ValueError, match="`shift` cannot go with `others`"):
        kernel(jnp.vdot, POINTS, 0.1, others=POINTS)


def test_a_complex_shift_on_a_kernel_of_integers():
    K = kernel(lambda s, t: jnp.where(s == t, 1, 0), np.arange(3), 0.5 + 2j)
    assert_allclose(K @ np.ones(3), np.full(3, 1.5 + 2j))
    assert_allclose(K.diagonal(), np.full(3, 1.5 + 2j))
