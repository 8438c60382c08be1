"""Fit `y = 2 x + 1` with the real Flax and Equinox, the batch passed as an argument."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcg.optax import hessian_free, newton_cg, nonlinear_cg
from tests.support import flax_nnx

pytestmark = pytest.mark.float32
X = np.linspace(-1, 2, 8, dtype=np.float32)[:, None]
BATCH = X, 2 * X + 1


@pytest.mark.parametrize(
    ("make", "frozen_bias"), [(nonlinear_cg, False), (newton_cg, True), (hessian_free, True)]
)
def test_flax_nnx(make, frozen_bias):
    nnx = flax_nnx()
    model = nnx.Linear(1, 1, bias_init=nnx.initializers.constant(1.0 * frozen_bias), rngs=nnx.Rngs(0))
    mask = jax.tree.map(lambda a: a.ndim > 1, nnx.state(model, nnx.Param)) if frozen_bias else None
    optimizer = nnx.Optimizer(model, make(mask=mask), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, batch):
        graph, params = nnx.split(model, nnx.Param)
        loss = lambda params, batch: jnp.mean((nnx.merge(graph, params)(batch[0]) - batch[1]) ** 2)
        value, grad = jax.value_and_grad(loss)(params, batch)
        optimizer.update(model, grad, value=value, grad=grad, value_fn=loss, batch=batch)

    for _ in range(10):
        step(model, optimizer, BATCH)
    assert_allclose([model.kernel[0, 0], model.bias[0]], [2, 1], atol=1e-4)
    assert model.bias[0] == 1 or not frozen_bias


def test_equinox():
    model = eqx.nn.MLP(1, 1, width_size=1, depth=0, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_array)
    opt = hessian_free(mask=jax.tree.map(lambda _: True, params))
    loss = lambda params, batch: jnp.mean((jax.vmap(eqx.combine(params, rest))(batch[0]) - batch[1]) ** 2)

    @eqx.filter_jit
    def step(params, state, batch):
        value, grad = jax.value_and_grad(loss)(params, batch)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss, batch=batch)
        return eqx.apply_updates(params, updates), state

    state = opt.init(params)
    for _ in range(10):
        params, state = step(params, state, BATCH)
    assert_allclose([params.layers[0].weight[0, 0], params.layers[0].bias[0]], [2, 1], atol=1e-4)
