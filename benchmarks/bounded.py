"""Minimisation with bounds, beside SciPy.

    python -m benchmarks.bounded cutest [--held-out] [METHOD ...]
    python -m benchmarks.bounded obstacle | fits

The rule for "solved", the problems and L-BFGS-B's work are those of the baseline file. `--held-out` takes
sif2jax's other problems with bounds, and runs L-BFGS-B on them.
"""

import csv
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks import cutest_problems as cutest
from benchmarks.harness import BASELINES, geometric_mean, report, timed

LARGEST = 20_000


def projected(x, grad, lower, upper):
    return float(np.abs(np.clip(grad, x - upper, x - lower)).max())


def bounded_problems(held_out):
    """Yield the name, the objective, the start, the bounds, and L-BFGS-B's success and work."""
    import sif2jax

    with (BASELINES / "bounded.tsv").open() as file:
        listed = {row["problem"]: row for row in csv.DictReader(file, delimiter="\t")}
    for name, p in sorted({p.name: p for p in sif2jax.bounded_minimisation_problems}.items()):
        if (name in listed) == held_out or np.size(p.y0) > LARGEST:
            continue
        fun, bounds = lambda x, p=p: p.objective(x, p.args), tuple(np.asarray(b, float) for b in p.bounds)
        x0, gradient = np.clip(np.asarray(p.y0, float), *bounds), jax.jit(jax.value_and_grad(fun))
        if not held_out:
            yield name, fun, x0, bounds, (listed[name]["solved"] == "1", float(listed[name]["work"]))
        elif not cutest.too_slow(gradient, x0):
            yield name, fun, x0, bounds, cutest.peer_tools("bounded_peers").lbfgsb(gradient, x0, *bounds)[:2]


def on_cutest(*arguments):
    if reason := cutest.missing():
        return print(reason)
    held_out = "--held-out" in arguments
    runs = {method: {} for method in [a for a in arguments if a != "--held-out"] or ["cg"]}
    for name, fun, x0, bounds, peer in bounded_problems(held_out):
        size = lambda x, grad=jax.jit(jax.grad(fun)), bounds=bounds: projected(
            x, np.asarray(grad(x)), *bounds
        )
        tolerance = max(1e-6, 1e-12 * size(x0))
        for method, found in runs.items():
            x, info = jaxcg.minimize(
                fun, x0, method=method, bounds=bounds, gtol=tolerance, maxiter=cutest.BUDGET
            )
            work = float(cutest.work(info))
            found[name] = size(np.asarray(x)) <= tolerance and work <= cutest.BUDGET, work, *peer
        print(name, x0.size, *(f"{m} {r[name]}" for m, r in runs.items()), flush=True)
        jax.clear_caches()
    rows = []
    for method, found in runs.items():
        solved, _, by_peer, _ = np.sum(list(found.values()), axis=0).astype(int)
        ratio = geometric_mean(r[1] / r[3] for r in found.values() if r[0] and r[2])
        rows.append(
            [
                method,
                len(found),
                f"{solved} / {by_peer}",
                ratio,
                ", ".join(n for n in found if not found[n][0]),
            ]
        )
    report(
        f"CUTEst with bounds{', held out' * held_out}",
        ["Method", "Problems", "Solved", "Work ratio", "Unsolved"],
        rows,
    )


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
    batch = jax.jit(jax.vmap(lambda y: jaxcg.least_squares(residual, np.ones(3), (y,), bounds=(0, None))))
    (_, first), ((x, info), seconds) = timed(lambda: batch(data)), timed(lambda: batch(data))
    one = lambda y: scipy.optimize.least_squares(residual, np.ones(3), jacobian, (0, np.inf), args=(y, np)).x
    theirs, peer = timed(lambda: np.array([one(y) for y in data[:sampled]]))
    peer *= count / sampled
    row = [
        int(info.converged.sum()),
        float(np.abs(x[:sampled] - theirs).max()),
        first,
        seconds,
        peer,
        seconds / peer,
    ]
    header = ["Converged", "Largest difference", "First call (s)", "Time (s)", "SciPy (s)", "Ratio"]
    report("Ten thousand bounded fits", header, [row])


if __name__ == "__main__":
    parts = {"cutest": on_cutest, "obstacle": obstacle, "fits": fits}
    for part in sys.argv[1:2] or parts:
        parts[part](*sys.argv[2:])
