"""A deep autoencoder of scikit-learn's digits, trained on minibatches by Hessian-free optimisation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import jaxcg

CODE = 4


def initialise(widths):
    rng, sizes = np.random.default_rng(0), [64, *widths, CODE, *reversed(widths), 64]
    layers = [(rng.standard_normal((m, n)) / m**0.5, np.zeros(n)) for m, n in itertools.pairwise(sizes)]
    return jax.tree.map(jnp.asarray, layers)


def logits(params, images):
    h = images - 0.3
    for depth, (weights, bias) in enumerate(params, 1):
        h = h @ weights + bias
        h = h if depth in (len(params) // 2, len(params)) else jnp.tanh(h)
    return h


def cross_entropy(logits, images):
    return optax.sigmoid_binary_cross_entropy(logits, images).sum(1).mean()


def loss(params, images):
    return cross_entropy(logits(params, images), images)


def digits():
    """Return the images for training, and those held out."""
    return np.split(np.random.default_rng(0).permutation(load_digits().data / 16), [1500])


def main(small=False):
    train, test = digits()
    # The model and its convex loss are given apart, for Gauss-Newton curvature.
    opt = jaxcg.optax.hessian_free(logits, cross_entropy, inner_maxiter=20 if small else 50)

    @jax.jit
    def step(params, state, images):
        value, grad = jax.value_and_grad(loss)(params, images)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss, images=images)
        return optax.apply_updates(params, updates), state

    params, rng = initialise([32] if small else [64, 32, 16]), np.random.default_rng(1)
    state = opt.init(params)
    for k in range(60 if small else 200):
        params, state = step(params, state, rng.choice(train, 500, replace=False))
        if k % 20 == 0:
            print(f"step {k:3}: loss {state.batch_value:.2f}, damping {state.damping:.1e}")

    pca = PCA(CODE).fit(train)
    ours = np.mean((jax.nn.sigmoid(logits(params, test)) - test) ** 2)
    linear = np.mean((pca.inverse_transform(pca.transform(test)) - test) ** 2)
    print(f"Squared error on held-out digits: {ours:.4f}; with {CODE} principal components: {linear:.4f}")
    assert ours < 0.85 * linear


if __name__ == "__main__":
    main()
