"""Tune a penalty for each feature by gradient, through `minimize`.

The inner problem fits a robust regression. The outer one differentiates its validation error in all the
penalties at once, for one linear solve, where a grid would need a point for each combination.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg


def main(small=False):
    features, useful = (20, 3) if small else (60, 6)
    rng, truth = np.random.default_rng(0), 1.0 * (np.arange(features) < useful)

    def sample(rows):
        X = rng.standard_normal((rows, features))
        return X, X @ truth + rng.standard_normal(rows)

    train, validation, test = sample(2 * features), sample(10 * features), sample(2000)

    def training_loss(w, log_penalties):
        X, y = train
        return jnp.mean(jnp.sqrt(1 + (X @ w - y) ** 2)) + jnp.exp(log_penalties) @ w**2 / 2

    def error(log_penalties, data):
        X, y = data
        w, _ = jaxcg.minimize(training_loss, jnp.zeros(features), (log_penalties,), method="newton-cg")
        return jnp.mean((X @ w - y) ** 2)

    shared = min((jnp.full(features, c) for c in np.linspace(-8, 2, 11)), key=lambda c: error(c, validation))
    # A weak prior keeps the penalties of useless features finite.
    outer = lambda log_penalties: (
        error(log_penalties, validation) + 1e-4 * jnp.sum((log_penalties - shared) ** 2)
    )
    # An outer loop on the host compiles the inner solve once, where `jaxcg.minimize` holds several copies.
    both, options = jax.jit(jax.value_and_grad(outer)), {"gtol": 1e-3, "maxiter": 50}
    result = jaxcg.compat.scipy.minimize(both, shared, jac=True, method="L-BFGS-B", options=options)
    tuned = jnp.asarray(result.x)

    before, after = error(shared, test), error(tuned, test)
    print(f"Test error {before:.3f} with the best shared penalty, {after:.3f} after {result.nit} steps.")
    print("The noise alone gives 1.")
    assert after - 1 < (before - 1) / 2 and tuned[:useful].max() < jnp.median(tuned[useful:])


if __name__ == "__main__":
    main()
