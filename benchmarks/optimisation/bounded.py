"""The time of minimisation with bounds: `python -m benchmarks.optimisation.bounded [obstacle] [fits]`."""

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

    def ours(y, bounds=None):
        p, info = jaxcg.least_squares(residual, np.ones(3), (y,), bounds=bounds)
        return p, info.status == jaxcg.Status.CONVERGED

    def by_optimistix(y):
        solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
        found = optimistix.least_squares(residual, solver, jnp.ones(3), y, throw=False)
        return found.value, found.result == optimistix.RESULTS.successful

    def by_scipy():
        fit = functools.partial(scipy.optimize.least_squares, residual, np.ones(3), jacobian, (0, np.inf))
        found = [fit(args=(y, np)) for y in data[:sampled]]
        return np.array([f.x for f in found]), np.array([f.success for f in found])

    batched = lambda fit: functools.partial(jax.jit(jax.vmap(fit)), jnp.asarray(data))
    rows = []
    for label, name, mine, peer in [
        ("With bounds", "A loop over SciPy", batched(functools.partial(ours, bounds=(0, None))), by_scipy),
        ("Without", "Optimistix under `vmap`", batched(ours), batched(by_optimistix)),
    ]:
        runs = {"ours": mine, "peer": peer}
        first = {side: timed(run)[1] for side, run in runs.items()}
        results, warm = race(runs)
        (p, peers_p), flags = zip(*results.values(), strict=True)
        times = [(t["ours"], t["peer"] * count / len(peers_p)) for t in (warm, first)]
        cells = [cell for a, b in times for cell in (a, b, b / a)]
        failed = " / ".join(str(np.sum(~np.asarray(converged))) for converged in flags)
        rows.append([label, name, *cells, failed, f"{np.abs(p[: len(peers_p)] - peers_p).max():.0e}"])
    header = [
        "Fits",
        "Peer",
        "Warm: jaxcg s",
        "Peer s",
        "Speed-up",
        "First call: jaxcg s",
        "Peer s",
        "Speed-up",
    ]
    header += ["Failed: jaxcg / peer"]
    report("Ten thousand fits", [*header, "Largest difference"], rows)


if __name__ == "__main__":
    parts = {"obstacle": obstacle, "fits": fits}
    for part in sys.argv[1:] or parts:
        parts[part]()
