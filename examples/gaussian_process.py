"""Train a Gaussian process by its marginal likelihood, without ever storing the kernel matrix.

The data are the diabetes measurements of Efron, Hastie, Johnstone and Tibshirani, which scikit-learn ships.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes

import jaxcg


def covariance(parameters):
    """A squared-exponential kernel of two points that are already divided by the length scales."""
    return lambda s, t: jnp.exp(
        parameters["signal"] - sum((a - b) ** 2 for a, b in zip(s, t, strict=True)) / 2
    )


def loss(parameters, points, targets, key):
    """The negative log marginal likelihood per point, up to a constant."""
    scaled, noise = points / jnp.exp(parameters["length"]), jnp.exp(parameters["noise"])
    K = jaxcg.operators.kernel(covariance(parameters), scaled, noise)
    M = jaxcg.preconditioners.nystrom(K, rank=min(100, len(points) // 4))
    weights, solve = jaxcg.cg(K, targets, M=M, rtol=1e-3)
    logdet, estimate = jaxcg.logdet(K, key, M=M, probes=16, rtol=1e-3)
    return (targets @ weights + logdet) / (2 * len(points)), solve.converged & estimate.converged


loss_and_gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))


def loss_by_cholesky(parameters, points, targets):
    scaled = np.asarray(points / np.exp(parameters["length"]), float)
    K = np.exp(float(parameters["signal"]) - ((scaled[:, None] - scaled) ** 2).sum(-1) / 2)
    L = np.linalg.cholesky(K + np.exp(float(parameters["noise"])) * np.eye(len(K)))
    return (np.sum(np.linalg.solve(L, targets) ** 2) / 2 + np.log(np.diag(L)).sum()) / len(K)


def main(small=False):
    points, targets = (a[: 120 if small else None] for a in load_diabetes(return_X_y=True))
    points, targets = ((a - a.mean(0)) / a.std(0) for a in (points, targets))
    parameters = {"length": jnp.zeros(points.shape[1]), "signal": jnp.zeros(()), "noise": jnp.zeros(())}
    untrained = loss_by_cholesky(parameters, points, targets)

    optimiser = optax.adam(0.1)
    state = optimiser.init(parameters)
    for key in jax.random.split(jax.random.key(0), 30 if small else 100):
        _, gradient = loss_and_gradient(parameters, points, targets, key)
        updates, state = optimiser.update(gradient, state)
        parameters = optax.apply_updates(parameters, updates)

    (estimated, converged), _ = loss_and_gradient(parameters, points, targets, jax.random.key(1))
    exact = loss_by_cholesky(parameters, points, targets)
    print(f"loss per point: {untrained:.4f} at the start, {exact:.4f} trained; by CG {estimated:.4f}")
    assert converged and abs(estimated - exact) < 0.01 and exact < untrained - 0.2


if __name__ == "__main__":
    main()
