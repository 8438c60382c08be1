"""Which training examples shape a prediction? Influence functions, by one inverse Hessian-vector product.

Leaving out example `i` of `n` changes the loss on test data by about `⟨H⁻¹ ∇test, ∇loss_i⟩ / n` (Koh and
Liang, 2017). Refitting without the example checks that.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxcg


def losses(params, images, labels):
    return optax.softmax_cross_entropy_with_integer_labels(images @ params["w"] + params["b"], labels)


def objective(params, weights, images, labels):
    penalty = sum(jnp.sum(leaf**2) for leaf in params.values())
    return jnp.mean(weights * losses(params, images, labels)) + 0.01 * penalty


def main(small=False):
    images, labels = load_digits(return_X_y=True)
    n = 400 if small else 1500
    train, test = (images[:n] / 16, labels[:n]), (images[-200:] / 16, labels[-200:])
    test_loss = jax.jit(lambda params: losses(params, *test).mean())
    fit = lambda start, weights: jaxcg.minimize(
        objective, start, (weights, *train), method="newton-cg", check=True
    )[0]
    params = fit({"w": jnp.zeros((64, 10)), "b": jnp.zeros(10)}, np.ones(n))

    @jax.jit
    def influences(params):
        H = jaxcg.hessian(objective, params, np.ones(n), *train)
        s, _ = jaxcg.cg(H, jax.grad(test_loss)(params), check=True)
        # One forward pass gives the product of `s` with every example's gradient.
        return jax.jvp(lambda params: losses(params, *train), (params,), (s,))[1] / n

    predicted = np.asarray(influences(params))
    chosen = np.argsort(predicted)[[0, 1, 2, -3, -2, -1]]
    actual = np.array([test_loss(fit(params, 1.0 * (np.arange(n) != i))) - test_loss(params) for i in chosen])
    for i, change in zip(chosen, actual, strict=True):
        print(f"Without example {i:4}, a {labels[i]}: predicted {predicted[i]:+.5f}, refitted {change:+.5f}")
    np.testing.assert_allclose(predicted[chosen], actual, rtol=0.35)


if __name__ == "__main__":
    main()
