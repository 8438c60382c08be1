"""Train a Gaussian process by its marginal likelihood and predict with it, without storing the kernel matrix.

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
    return lambda s, t: jnp.exp(parameters["signal"] - jnp.sum((s - t) ** 2) / 2)


def system(parameters, points):
    """Return the covariance of the noisy data, and a preconditioner for it."""
    scaled, noise = points / jnp.exp(parameters["length"]), jnp.exp(parameters["noise"])
    K = jaxcg.operators.kernel(covariance(parameters), scaled, noise)
    return K, jaxcg.preconditioners.nystrom(K, rank=min(100, len(points) // 4))


def loss(parameters, points, targets, key):
    """The negative log marginal likelihood per point, up to a constant."""
    K, M = system(parameters, points)
    weights, solve = jaxcg.cg(K, targets, M=M, rtol=1e-3)
    logdet, estimate = jaxcg.logdet(K, key, M=M, probes=16, rtol=1e-3)
    return (targets @ weights + logdet) / (2 * len(points)), solve.converged & estimate.converged


loss_and_gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))


@jax.jit
def predict(parameters, points, targets, new_points):
    """Return the mean and the variance of the function at the new points."""
    (K, M), lengths = system(parameters, points), jnp.exp(parameters["length"])
    cross = jaxcg.operators.kernel(covariance(parameters), points / lengths, others=new_points / lengths)
    columns = cross @ jnp.eye(len(new_points))
    V, _ = jaxcg.block_cg(K, columns, M=M, check=True)
    # This form is never above kᵀ K⁻¹ k, so that an inexact solve cannot make a variance negative.
    explained = jnp.sum(V * (2 * columns - K @ V), axis=0)
    return targets @ V, jnp.exp(parameters["signal"]) - explained


def stored_kernel(parameters, points, others):
    differences = (np.asarray(points, float)[:, None] - others) / np.exp(parameters["length"])
    return np.exp(float(parameters["signal"]) - (differences**2).sum(-1) / 2)


def cholesky_factor(parameters, points):
    noise = np.exp(float(parameters["noise"]))
    return np.linalg.cholesky(stored_kernel(parameters, points, points) + noise * np.eye(len(points)))


def loss_by_cholesky(parameters, points, targets):
    L = cholesky_factor(parameters, points)
    return (np.sum(np.linalg.solve(L, targets) ** 2) / 2 + np.log(np.diag(L)).sum()) / len(L)


def variance_by_cholesky(parameters, points, new_points):
    whitened = np.linalg.solve(
        cholesky_factor(parameters, points), stored_kernel(parameters, points, new_points)
    )
    return np.exp(float(parameters["signal"])) - (whitened**2).sum(axis=0)


def main(small=False):
    points, targets = (a[: 160 if small else None] for a in load_diabetes(return_X_y=True))
    points, targets = ((a - a.mean(0)) / a.std(0) for a in (points, targets))
    (new_points, points), (new_targets, targets) = (np.split(a, [40]) for a in (points, targets))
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
    assert converged and abs(estimated - exact) < 0.01 and exact < untrained - 0.15

    mean, variance = predict(parameters, points, targets, new_points)
    inside = np.mean(abs(mean - new_targets) < 2 * np.sqrt(variance + np.exp(parameters["noise"])))
    print(f"{inside:.0%} of the 40 held-out targets lie within two standard deviations of their predictions")
    np.testing.assert_allclose(variance, variance_by_cholesky(parameters, points, new_points), rtol=1e-2)
    assert inside > 0.8


if __name__ == "__main__":
    main()
