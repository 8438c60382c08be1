"""Logistic regression on the Wisconsin breast-cancer data: one training loop, four optimisers.

The features keep their own units, which differ by five orders of magnitude, so the problem is
ill-conditioned.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import jaxcg

PENALTY = 1e-3


def loss(params, features, labels):
    logits = features @ params["weights"] + params["bias"]
    penalty = PENALTY * jnp.sum(params["weights"] ** 2) / 2
    return optax.sigmoid_binary_cross_entropy(logits, labels).mean() + penalty


def train(opt, steps, **data):
    opt = optax.with_extra_args_support(opt)

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params, **data)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss, **data)
        return (optax.apply_updates(params, updates), state), None

    params = {"weights": jnp.zeros(data["features"].shape[1]), "bias": jnp.zeros(())}
    return jax.lax.scan(step, (params, opt.init(params)), length=steps)[0][0]


def by_scikit_learn(features, labels):
    """Its penalty is 1 by default, so the weights of the samples set ours."""
    weights = np.full(len(labels), 1 / (PENALTY * len(labels)))
    return LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, labels, weights)


def main(small=False):
    features, labels = load_breast_cancer(return_X_y=True)
    data = dict(features=features - features.mean(0), labels=jnp.asarray(labels, float))
    exact = by_scikit_learn(data["features"], labels)
    least = loss({"weights": exact.coef_[0], "bias": exact.intercept_[0]}, **data)

    runs = {"newton_cg": (jaxcg.optax.newton_cg(), 30), "Adam": (optax.adam(1e-2), 1000)}
    if not small:
        runs |= {"nonlinear_cg": (jaxcg.optax.nonlinear_cg(), 1000), "L-BFGS": (optax.lbfgs(), 1000)}
    excess = {}
    for name, (opt, steps) in runs.items():
        excess[name] = loss(train(opt, steps, **data), **data) - least
        print(f"{name:>12}: {excess[name]:8.1e} above scikit-learn's minimum after {steps} steps")
    assert excess["newton_cg"] < 1e-6 < excess["Adam"]


if __name__ == "__main__":
    main()
