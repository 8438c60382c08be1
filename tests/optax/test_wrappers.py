"""Our optimisers inside optax's chains and wrappers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcg


def loss(p, batch):
    return jnp.sum(jnp.array([1, 3]) * (p - batch) ** 2)


def train(opt, batches):
    """Return the parameters, and whether an optimiser warned."""

    @jax.jit
    def step(p, state, batch):
        value, grad = jax.value_and_grad(loss)(p, batch)
        updates, state = opt.update(grad, state, p, value=value, grad=grad, value_fn=loss, batch=batch)
        return optax.apply_updates(p, updates), state

    state = opt.init(p := jnp.zeros(2))
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", UserWarning)
        for batch in batches:
            p, state = step(p, state, batch)
        jax.effects_barrier()
    return np.asarray(p), any("incoming updates" in str(w.message) for w in warned)


# Each wrapper, its batches, and where gradient descent would end.
CHANGING = {
    "accumulation": (lambda opt: optax.MultiSteps(opt, 2), [1.0, 5.0] * 30, [3, 3]),
    "decay": (lambda opt: optax.chain(optax.add_decayed_weights(6.0), opt), [4.0] * 100, [1, 2]),
    "clipping": (lambda opt: optax.chain(optax.clip(1.0), opt), [4.0] * 60, [4, 4]),
}
NEUTRAL = {
    "zero_nans": lambda opt: optax.chain(optax.zero_nans(), opt),
    "apply_if_finite": lambda opt: optax.apply_if_finite(opt, 3),
    "named_chain": lambda opt: optax.named_chain(("ours", opt), ("clip", optax.clip(2.0))),
    "conditionally_transform": lambda opt: optax.conditionally_transform(opt, lambda step: step >= 0),
    "conditionally_mask": lambda opt: optax.conditionally_mask(opt, lambda step: step % 2 == 0),
    "masked": lambda opt: optax.masked(opt, True),
    "partition": lambda opt: optax.partition({"all": opt}, "all"),
}


@pytest.mark.parametrize("name", CHANGING)
def test_hessian_free_follows_the_incoming_updates(name):
    wrap, batches, expected = CHANGING[name]
    p, warned = train(wrap(jaxcg.optax.hessian_free()), batches)
    assert not warned
    assert_allclose(p, expected, atol=0.02)


@pytest.mark.parametrize(("optimiser", "name"), [("newton_cg", "accumulation"), ("nonlinear_cg", "decay")])
def test_a_line_search_warns_that_it_cannot(optimiser, name):
    wrap, batches, _ = CHANGING[name]
    assert train(wrap(getattr(jaxcg.optax, optimiser)()), batches[:4])[1]


@pytest.mark.parametrize("name", NEUTRAL)
def test_wrappers_that_keep_the_gradient_work_in_silence(name):
    p, warned = train(NEUTRAL[name](jaxcg.optax.newton_cg()), [4.0] * 12)
    assert not warned
    assert_allclose(p, 4)
