"""Fit a batch of noisy decays with outliers, with bounds and a robust loss, and draw them with error bars.

python examples/fit_curves.py    # writes fit_curves.png
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxcg

TIMES = np.linspace(0, 4, 60)
NOISE = 0.05


def model(p):
    return p["size"] * jnp.exp(-p["rate"] * TIMES) + p["floor"]


def fit(counts):
    """Return the parameters of one curve, none of them negative; their standard errors; and the report."""
    residual = lambda p: (model(p) - counts) / NOISE
    start = {"size": 1.0, "rate": 1.0, "floor": 0.1}
    p, info = jaxcg.least_squares(residual, start, bounds=(0, None), loss="cauchy", f_scale=2.4)
    # An outlier tells nothing, so each point counts by the root of the loss's slope there.
    weights = (1 + (residual(p) / 2.4) ** 2) ** -0.5
    free = jax.tree.map(lambda side: side == 0, info.active)
    return p, jaxcg.standard_errors(lambda q: weights * residual(q), p, absolute_sigma=True, mask=free), info


def draw(truth, counts, fitted, errors):
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    for i, curve in enumerate(jax.vmap(model)(fitted)[:3]):
        left.plot(TIMES, counts[i], ".", TIMES, curve, color=f"C{i}")
    left.set(xlabel="time", ylabel="signal", title="Three of the fits")
    right.errorbar(truth["rate"], fitted["rate"], errors["rate"], fmt=".")
    right.axline((1, 1), slope=1, color="grey", linewidth=1)
    right.set(xlabel="true rate", ylabel="fitted rate", title="Rates, with one standard error")
    return figure


def main(small=False):
    rng, curves = np.random.default_rng(0), 40 if small else 100
    truth = {
        "size": rng.uniform(1, 3, curves),
        "rate": rng.uniform(0.7, 2, curves),
        "floor": rng.uniform(0, 0.05, curves),
    }
    shape = curves, len(TIMES)
    counts = (
        jax.vmap(model)(truth)
        + NOISE * rng.standard_normal(shape)
        + (rng.random(shape) < 0.08) * rng.uniform(0.5, 2, shape)
    )

    fitted, errors, info = jax.jit(jax.vmap(fit))(counts)
    covered = np.mean(abs(fitted["rate"] - truth["rate"]) < 2 * errors["rate"])
    print(f"{info}\n{np.sum(info.active['floor'] < 0)} floors are at their bound")
    print(f"{covered:.0%} of the true rates lie within two standard errors")
    assert info.converged.all() and covered > 0.8
    figure = draw(truth, counts, fitted, errors)
    if not small:
        figure.savefig("fit_curves.png", dpi=150)


if __name__ == "__main__":
    main()
