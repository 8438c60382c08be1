"""The time and the memory of `minimize`.

python -m benchmarks.minimisers [fits] [scipy] [memory]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks import cutest_problems as cutest
from benchmarks.harness import race, report, report_speed_ups

TIMES = np.linspace(0, 4, 20)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def decays(count):
    """Return series of `a exp(-b t) + c` with noise."""
    rng = np.random.default_rng(0)
    a, b, c = rng.uniform(0.5, 2, (3, count, 1))
    return a * np.exp(-b * TIMES) + c + 0.02 * rng.standard_normal((count, TIMES.size))


def decay_loss(p, y):
    return jnp.sum((p[0] * jnp.exp(-p[1] * TIMES) + p[2] - y) ** 2)


def fits(count=10_000, sample=100, gtol=1e-6):
    """Fit each of the `decays`. SciPy's loop is timed on a sample, and scaled up."""
    data, x0, loss = decays(count), np.ones(3), decay_loss
    gradient = jax.jit(jax.value_and_grad(loss))
    ours = jax.jit(jax.vmap(lambda y: jaxcg.minimize(loss, x0, (y,), gtol=gtol)[0]))
    options = dict(jac=True, method="CG", options={"gtol": gtol})
    loop = lambda: np.array([scipy.optimize.minimize(gradient, x0, (y,), **options).x for y in data[:sample]])
    results, seconds = race({"jaxcg": lambda: ours(data), "SciPy": loop})
    seconds["SciPy"] *= count / sample
    solved = lambda x: float(np.mean(np.abs(jax.vmap(gradient)(x, data[: len(x)])[1]).max(axis=1) <= gtol))
    rows = [[name, seconds[name], seconds["SciPy"] / seconds[name], solved(x)] for name, x in results.items()]
    report(f"{count:,} fits", ["Solver", "Seconds", "Speed-up", "Fraction solved"], rows)


def against_scipy():
    """Time the problems that SciPy's CG solves in the baseline file."""
    if reason := cutest.missing():
        return print(reason)
    names = sorted(name for name, run in cutest.baselines()["scipy_cg"].items() if run.solved)
    rows = [_race_scipy(cutest.problem(name)) for name in names]
    report(
        "Time against SciPy's CG, by problem", ["Problem", "n", "SciPy, ms", "jaxcg, ms", "Speed-up"], rows
    )
    report_speed_ups(
        "Time against SciPy's CG", [(row[0], row[1], row[-1]) for row in rows if row[-1] != "unsolved"]
    )


def _race_scipy(problem):
    gradient, x0 = jax.jit(jax.value_and_grad(problem.fun)), jnp.asarray(problem.x0)
    gtol = cutest.tolerance(gradient(x0)[1])
    ours = jax.jit(lambda x: jaxcg.minimize(problem.fun, x, gtol=gtol)[0])
    options = dict(jac=True, method="CG", options={"gtol": gtol, "maxiter": cutest.BUDGET})
    on_host = lambda x: tuple(map(np.asarray, gradient(x)))
    theirs = lambda: scipy.optimize.minimize(on_host, problem.x0, **options).x
    results, seconds = race({"SciPy": theirs, "jaxcg": lambda: ours(x0)})
    solved = all(np.abs(gradient(x)[1]).max() <= gtol for x in results.values())
    speed_up = seconds["SciPy"] / seconds["jaxcg"] if solved else "unsolved"
    return [problem.name, x0.size, 1e3 * seconds["SciPy"], 1e3 * seconds["jaxcg"], speed_up]


def memory(n=10**7):
    """Count what XLA allocates, result included, for an objective that needs nothing of its own."""

    def vectors(method, gtol):
        fun = lambda x: jnp.sum(jnp.cosh(x - 1))
        solve = jax.jit(lambda x: jaxcg.minimize(fun, x, method=method, gtol=gtol)[0])
        used = solve.lower(jax.ShapeDtypeStruct((n,), float)).compile().memory_analysis()
        return (used.temp_size_in_bytes + used.output_size_in_bytes) / (8 * n)

    rows = []
    for name, method in [('`"cg"`', "cg"), ("`NonlinearCG()`", jaxcg.NonlinearCG()), ('`"lbfgs"`', "lbfgs")]:
        rows.append([name, *(vectors(method, gtol) for gtol in (1e-6, None))])
    report("Memory of the minimisers", ["Method", "Vectors with a `gtol`", "With the default test"], rows)


PARTS = {"fits": fits, "scipy": against_scipy, "memory": memory}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
