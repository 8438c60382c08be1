"""Truncated Newton on CUTEst, beside SciPy's `trust-ncg`.

    python -m benchmarks.newton work METHOD [PROBLEM ...]   # what is solved, and with how many evaluations
    python -m benchmarks.newton time [PART PARTS]           # `trust-ncg`, on what both solve

Without arguments it does all of it.
"""

import functools
import sys
import warnings

import jax
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks import cutest_problems as cutest
from benchmarks.harness import geometric_mean, race, report, timed

# The cap on one inner solve changes no run that stays within the budget.
METHODS = {
    "trust-ncg": jaxcg.TrustRegionCG(inner_maxiter=cutest.BUDGET),
    "newton-cg": jaxcg.NewtonCG(inner_maxiter=cutest.BUDGET),
}


class Case:
    def __init__(self, name, method):
        self.problem = cutest.problem(name)
        self.value_and_grad = jax.jit(jax.value_and_grad(self.problem.fun))
        self.gtol = cutest.tolerance(self.value_and_grad(self.problem.x0)[1])
        solve = lambda x0, gtol, maxiter: jaxcg.minimize(
            self.problem.fun, x0, method=METHODS[method], gtol=gtol, maxiter=maxiter
        )
        self.solve = functools.partial(jax.jit(solve), jax.device_put(self.problem.x0), self.gtol)

    def holds(self, x):
        value, grad = self.value_and_grad(x)
        return bool(np.isfinite(value) and np.abs(grad).max() <= self.gtol)

    def within_budget(self):
        """Run with a growing cap on iterations, since there is none on work."""
        maxiter = 16
        while True:
            x, info = self.solve(maxiter)
            if info.status != jaxcg.Status.MAX_ITERATIONS or cutest.work(info) > cutest.BUDGET:
                return x, info
            maxiter = int(maxiter * np.clip(1.2 * cutest.BUDGET / cutest.work(info), 1.5, 4))


def work(method, *names):
    peer, rows, ratios = cutest.baselines()["scipy_trust_ncg"], [], []
    for name in names or peer:
        case = Case(name, method)
        x, info = case.within_budget()
        spent, status = cutest.work(info), jaxcg.Status(int(info.status)).name
        solved = case.holds(x) and spent <= cutest.BUDGET
        rows.append([name, x.size, solved, status, int(info.iterations), spent, peer[name].solved, peer[name].work])
        print(*rows[-1], file=sys.stderr, flush=True)
        if solved and peer[name].solved:
            ratios.append((spent, spent + int(info.iterations), peer[name].work))
        jax.clear_caches()
    ours, with_set_up, theirs = np.array(ratios).T
    header = ["Problem", "n", "Solved", "Status", "Steps", "Work", "SciPy solved", "SciPy work"]
    report(f"CUTEst, {method}, by problem", header, rows)
    summary = [
        ["Solved", f"{sum(r[2] for r in rows)} of {len(rows)}; SciPy {sum(r[6] for r in rows)}"],
        ["Work over SciPy's, geometric mean", geometric_mean(ours / theirs)],
        ["The same, with a gradient for each linearisation", geometric_mean(with_set_up / theirs)],
        ["Work over SciPy's, in total", ours.sum() / theirs.sum()],
        ["Work over SciPy's, at worst", (ours / theirs).max()],
    ]
    report(f"CUTEst, {method}", ["", method], summary)


def scipy_trust_ncg(case):
    """Return a run of SciPy on jitted functions, which ends by the same rule as ours."""
    hvp = jax.jit(lambda x, v: jax.jvp(jax.grad(case.problem.fun), (x,), (v,))[1])

    def value_and_grad(x):
        value, grad = map(np.asarray, case.value_and_grad(x))
        if np.isfinite(value) and np.abs(grad).max() <= case.gtol:
            raise StopIteration(x)
        return float(value), grad

    def run():
        options = dict(jac=True, hessp=lambda x, v: np.asarray(hvp(x, v)), method="trust-ncg")
        try:
            with warnings.catch_warnings(action="ignore"):
                limits = dict(gtol=0.0, maxiter=cutest.BUDGET)
                return scipy.optimize.minimize(value_and_grad, case.problem.x0, **options, options=limits).x
        except StopIteration as stop:
            return stop.value

    return run


def time(part=0, parts=1):
    peer, rows = cutest.baselines()["scipy_trust_ncg"], []
    for name in [name for name, run in peer.items() if run.solved][int(part) :: int(parts)]:
        case = Case(name, "trust-ncg")
        (x, info), first_call = timed(case.within_budget)
        if case.holds(x) and cutest.work(info) <= cutest.BUDGET:
            ours = functools.partial(case.solve, cutest.BUDGET)
            found, seconds = race({"jaxcg": ours, "SciPy": scipy_trust_ncg(case)})
            if case.holds(found["SciPy"]):
                times = 1e3 * seconds["jaxcg"], 1e3 * seconds["SciPy"]
                rows.append([name, x.size, first_call, *times, times[1] / times[0]])
                print(*rows[-1], file=sys.stderr, flush=True)
    gains = [row[-1] for row in rows]
    rows += [["Geometric mean", *[""] * 4, geometric_mean(gains)], ["Worst", *[""] * 4, min(gains)]]
    header = ["Problem", "n", "First call, s", "trust-ncg, ms", "SciPy, ms", "Speed-up"]
    report(f"CUTEst, trust-ncg, time {int(part) + 1} of {parts}", header, rows)


def main(task=None, *arguments):
    if reason := cutest.missing():
        print(reason)
    elif task:
        {"work": work, "time": time}[task](*arguments)
    else:
        for method in METHODS:
            work(method)
        time()


if __name__ == "__main__":
    main(*sys.argv[1:])
