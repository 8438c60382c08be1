"""Work to solve CUTEst's problems with bounds, beside L-BFGS-B.

    python -m benchmarks.bounded_cutest [METHOD ...]

The rule for "solved" is that of the baseline file, which has L-BFGS-B's work on half of the problems. It runs
here on the others.
"""

import csv
import sys

import jax
import numpy as np

import jaxcg
from benchmarks import cutest_problems as cutest
from benchmarks.bounded import projected
from benchmarks.harness import BASELINES, geometric_mean, report

LARGEST = 20_000
# Its objective is an unrolled loop of 99 terms, with which a minimiser takes minutes to compile.
TOO_LONG = "HS25"


def bounded_problems(held_out):
    """Yield the name, the objective, the start, the bounds, and L-BFGS-B's success and work."""
    import sif2jax

    with (BASELINES / "bounded.tsv").open() as file:
        listed = {row["problem"]: row for row in csv.DictReader(file, delimiter="\t")}
    for name, p in sorted({p.name: p for p in sif2jax.bounded_minimisation_problems}.items()):
        if (name in listed) == held_out or np.size(p.y0) > LARGEST or name == TOO_LONG:
            continue
        fun, bounds = lambda x, p=p: p.objective(x, p.args), tuple(np.asarray(b, float) for b in p.bounds)
        x0, gradient = np.clip(np.asarray(p.y0, float), *bounds), jax.jit(jax.value_and_grad(fun))
        if not held_out:
            yield name, fun, x0, bounds, (listed[name]["solved"] == "1", float(listed[name]["work"]))
        else:
            yield name, fun, x0, bounds, cutest.peer_tools("bounded_peers").lbfgsb(gradient, x0, *bounds)[:2]


def compare(methods, held_out):
    runs = {method: {} for method in methods}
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
    for method, found in runs.items():
        solved, _, by_peer, _ = np.sum(list(found.values()), axis=0).astype(int)
        ratio = geometric_mean(r[1] / r[3] for r in found.values() if r[0] and r[2])
        label, unsolved = "Others" if held_out else "Baseline file", [n for n in found if not found[n][0]]
        yield [label, method, len(found), f"{solved} / {by_peer}", ratio, ", ".join(unsolved)]


def main(methods):
    if reason := cutest.missing():
        return print(reason)
    header = ["Set", "Method", "Problems", "Solved: jaxcg / L-BFGS-B", "Work ratio", "Unsolved"]
    report("CUTEst with bounds", header, [*compare(methods, False), *compare(methods, True)])


if __name__ == "__main__":
    main(sys.argv[1:] or ["cg"])
