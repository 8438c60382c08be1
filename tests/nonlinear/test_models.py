"""Models as `x0`, and `mask`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg.nonlinear._run.parameters import Parameters
from tests.nonlinear.problems import QUICK
from tests.support import flax_nnx

RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((12, 3)), RNG.standard_normal(12)


def test_what_is_no_float_passes_through_jit_vmap_and_grad():
    def fit(y, key):
        x0 = {"w": jnp.zeros(3), "act": jnp.tanh, "name": "net", "n": jnp.int32(2), "on": True, "key": key}
        x, _ = jaxcg.least_squares(lambda p: p["n"] * X @ p["w"] - p["act"](y), x0)
        assert all(x[name] is x0[name] for name in x0 if name != "w")
        return x["w"][0]

    keys, ys = jax.random.split(jax.random.key(0), 2), np.stack([Y, 2 * Y])
    values, grads = jax.jit(jax.vmap(jax.value_and_grad(fit)))(ys, keys)
    row = np.linalg.pinv(2 * X)[0]
    assert_allclose(values, np.tanh(ys) @ row)
    assert_allclose(grads, row / np.cosh(ys) ** 2, rtol=1e-6)


@pytest.mark.float32
def test_an_equinox_model_with_a_mask_callback_history_and_stop():
    model, seen = eqx.nn.MLP(3, "scalar", 16, 1, activation=jnp.tanh, key=jax.random.key(0)), []
    mask = eqx.tree_at(lambda m: m.layers[-1].weight, jax.tree.map(lambda _: False, model), True)
    loss = lambda m: jnp.sum((jax.vmap(m)(X[:2]) - Y[:2]) ** 2)
    options = dict(history="iterates", maxiter=30, stop=lambda m, value, grad: loss(m) < 1e-8)
    fit = lambda m: jaxcg.minimize(
        loss, m, method="lbfgs", mask=mask, callback=lambda m, _: seen.append(m), **options
    )
    fitted, info = eqx.filter_jit(fit)(model)
    assert info.status == jaxcg.Status.STOPPED and info.history.x.layers[-1].weight.shape == (31, 1, 16)
    for m in fitted, seen[-1]:
        assert_array_equal(m.layers[0].weight, model.layers[0].weight)
        assert_allclose(jax.vmap(m)(X[:2]), Y[:2], atol=1e-3)


def test_a_flax_model_keeps_its_random_state():
    nnx = flax_nnx()
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(3, 1, use_bias=False, param_dtype=float, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
    )
    model.eval()
    fitted, _ = jaxcg.least_squares(lambda m: m(X)[:, 0] - Y, model)
    assert_allclose(fitted.layers[0].kernel[:, 0], np.linalg.lstsq(X, Y)[0])
    assert fitted.layers[1].rngs.count[...].dtype == np.uint32


def test_integers_that_stand_for_floats_are_fitted():
    fun = lambda p: (p["a"] - 2.5) ** 2 + (p["b"] - p["a"]) ** 2
    x, _ = jaxcg.minimize(fun, {"a": 1, "b": 0.5, "steps": jnp.int32(7)}, method=QUICK)
    assert_allclose([x["a"], x["b"]], 2.5)
    assert x["steps"].dtype == np.int32

    def fitted(fun, x0, mask=None):
        return {name for name, a in Parameters.of_start(x0, mask, fun, ()).part().items() if a is not None}

    with pytest.warns(UserWarning, match=r"x0\['a'\]` holds integers"):
        assert "a" in fitted(fun, {"a": np.int32(1), "b": 0.5, "steps": 7})
    assert fitted(fun, {"a": 1, "b": 0.5}, mask=True) == {"b"}
    assert fitted(lambda p: (p["b"] - jnp.arange(5.0)[p["a"]]) ** 2, {"a": 3, "b": 0.5}) == {"b"}


def test_frozen_entries_stay_and_have_derivatives():
    def fit(x0, mask):
        method = jaxcg.TrustRegionCG(hvp=lambda x, v: 2 * X.T @ (X @ v))
        options = dict(method=method, mask=mask, M=np.linalg.inv(X.T @ X))
        return jaxcg.minimize(lambda w: jnp.sum((X @ w - Y) ** 2), x0, **options)[0]

    mask, inverse = np.array([True, False, True]), np.linalg.pinv(X[:, ::2])
    x, dx = jax.jit(lambda x0, mask: jax.jvp(lambda x0: fit(x0, mask), (x0,), (x0**0,)))(
        jnp.full(3, 7.0), mask
    )
    assert (x[1], dx[1]) == (7, 1)
    assert_allclose([x[::2], dx[::2]], [inverse @ (Y - 7 * X[:, 1]), -inverse @ X[:, 1]], rtol=1e-7)


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (False, "Nothing is left"),
        (np.ones(3), "booleans"),
        ([True, False], "broadcast"),
        ({"a": True, "b": True}, "prefix"),
    ],
)
def test_a_bad_mask_is_named(mask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.minimize(jnp.sum, jnp.zeros(3), mask=mask)
