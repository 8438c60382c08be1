"""The time of minimisation with bounds: `python -m benchmarks.bounded [obstacle] [fits]`."""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jaxcg
from benchmarks.harness import race, report, timed


def projected(x, grad, lower, upper):
    return float(np.abs(np.clip(grad, x - upper, x - lower)).max())


def obstacle(side=500):
    """A loaded membrane above a dome. Both stop when the projected gradient has fallen 10,000-fold."""
    t = np.linspace(-1, 1, side + 2)[1:-1]
    lower = 0.3 - 2 * (t[:, None] ** 2 + t**2) - 0.1 * np.sin(5 * t)

    def energy(u):
        padded = jnp.pad(u, 1)
        strain = jnp.sum(jnp.diff(padded, axis=0) ** 2) + jnp.sum(jnp.diff(padded, axis=1) ** 2)
        return strain / 2 + jnp.sum(u) * (2 / (side + 1)) ** 2

    x0, both = np.maximum(lower, 0), jax.jit(jax.value_and_grad(lambda x: energy(x.reshape(lower.shape))))
    size = lambda x: projected(np.ravel(x), np.asarray(both(np.ravel(x))[1]), lower.ravel(), np.inf)
    gtol = 1e-4 * size(x0)
    start = time.perf_counter()
    found = scipy.optimize.minimize(
        lambda x: tuple(map(np.asarray, both(x))),
        x0.ravel(),
        jac=True,
        bounds=scipy.optimize.Bounds(lower.ravel(), np.inf),
        options={"gtol": gtol, "ftol": 0},
    )
    peer = time.perf_counter() - start
    rows = [["SciPy L-BFGS-B", found.nit, size(found.x) <= gtol, peer, peer, 1.0]]
    for method in "cg", "newton-cg", "trust-ncg":
        solve = lambda method=method: jaxcg.minimize(
            energy, x0, method=method, bounds=(lower, None), gtol=gtol
        )
        (_, first), ((x, info), seconds) = timed(solve), timed(solve)
        rows.append([method, int(info.iterations), size(x) <= gtol, first, seconds, seconds / peer])
    report(
        "Obstacle problem", ["Method", "Iterations", "Solved", "First call (s)", "Time (s)", "Ratio"], rows
    )


def fits(count=10_000, sampled=300):
    """Decays on a floor that must not be negative. SciPy has the exact Jacobian, and is timed on a sample."""
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 30)
    truth = rng.uniform([1, 0.5, -0.1], [3, 2, 0.1], (count, 3))
    data = truth[:, :1] * np.exp(-truth[:, 1:2] * t) + truth[:, 2:] + 0.02 * rng.standard_normal((count, 30))
    residual = lambda p, y, xp=jnp: p[0] * xp.exp(-p[1] * t) + p[2] - y
    jacobian = lambda p, *_: np.c_[np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t), t**0]
    one = lambda y: scipy.optimize.least_squares(residual, np.ones(3), jacobian, (0, np.inf), args=(y, np)).x
    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)

    def batched(fit):
        return functools.partial(jax.jit(jax.vmap(fit)), jnp.asarray(data))

    ours = lambda bounds: batched(lambda y: jaxcg.least_squares(residual, np.ones(3), (y,), bounds=bounds)[0])
    peer = batched(lambda y: optimistix.least_squares(residual, solver, jnp.ones(3), y, throw=False).value)
    loop, rows = lambda: np.array([one(y) for y in data[:sampled]]), []
    for label, name, runs in [
        ("With bounds", "A loop over SciPy", {"ours": ours((0, None)), "peer": loop}),
        ("Without", "Optimistix under `vmap`", {"ours": ours(None), "peer": peer}),
    ]:
        first = {side: timed(run)[1] for side, run in runs.items()}
        x, warm = race(runs)
        done = len(x["peer"])
        times = [(t["ours"], t["peer"] * count / done) for t in (warm, first)]
        cells = [cell for a, b in times for cell in (f"{a:.3g} / {b:.3g}", b / a)]
        rows.append([label, name, *cells, f"{np.abs(x['ours'][:done] - x['peer']).max():.0e}"])
    header = ["Fits", "Peer", "Warm s", "Speed-up", "First call s", "Speed-up", "Largest difference"]
    report("Ten thousand fits, jaxcg / peer", header, rows)


if __name__ == "__main__":
    parts = {"obstacle": obstacle, "fits": fits}
    for part in sys.argv[1:] or parts:
        parts[part]()
