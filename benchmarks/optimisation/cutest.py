"""Work to solve CUTEst's unconstrained problems, beside the peers.

    python -m benchmarks.optimisation.cutest [METHOD ...]

A method is a name that `minimize` knows, or `memoryless` for `NonlinearCG()`. The defaults were tuned on the
problems of the baseline file, which `--tuned-on` selects. Otherwise it takes the held-out ones of at most
1,000 unknowns, and runs CG_DESCENT on them too (`pip install pycgdescent`).
"""

import argparse

import jax
import numpy as np

import jaxcg
from benchmarks.harness import geometric_mean, report
from benchmarks.optimisation import cutest_problems as cutest
from benchmarks.optimisation.cutest_problems import BUDGET, Run

RIVALS = {"memoryless": "cg_descent", "lbfgs": "scipy_lbfgsb", "trust-ncg": "scipy_trust_ncg"}
RIVALS["newton-cg"] = RIVALS["trust-ncg"]
LARGEST_HELD_OUT = 1_000


def rival(method):
    return RIVALS.get(method, "cg_descent_memory11")


def run(method, problem, gradient):
    """Solve with the real `minimize`, and judge by a gradient computed apart from it."""
    tolerance = cutest.tolerance(gradient(problem.x0)[1])
    method = jaxcg.NonlinearCG() if method == "memoryless" else method
    x, info = jaxcg.minimize(problem.fun, problem.x0, method=method, gtol=tolerance, maxiter=BUDGET)
    value, grad = gradient(x)
    solved = np.isfinite(value) and np.abs(grad).max() <= tolerance and cutest.work(info) <= BUDGET
    return Run(bool(solved), float(cutest.work(info)), float(value))


def summary(method, ours, theirs):
    both = [name for name in ours if ours[name].solved and theirs[name].solved]
    ratios = [ours[name].work / theirs[name].work for name in both]
    # A plateau or another basin meets the rule too, so say how often that happens.
    higher = lambda a, b: sum(a[n].value > b[n].value + 0.01 + abs(b[n].value) / 2 for n in both)
    return [
        method,
        rival(method),
        len(ours),
        f"{sum(r.solved for r in ours.values())} / {sum(theirs[name].solved for name in ours)}",
        geometric_mean(ratios),
        max(ratios),
        f"{higher(ours, theirs)} / {higher(theirs, ours)}",
        ", ".join(name for name in ours if not ours[name].solved),
    ]


def compare(methods, held_out):
    peers, runs = cutest.baselines(), {method: {} for method in methods}
    listed = set(peers["cg_descent"])
    for name in [name for name in cutest.problems() if (name in listed) != held_out]:
        problem = cutest.problem(name)
        if held_out and problem.x0.size > LARGEST_HELD_OUT:
            continue
        gradient = jax.jit(jax.value_and_grad(problem.fun))
        for method in methods:
            if held_out:
                peers[rival(method)][name] = cutest.run_peer(rival(method), problem, gradient)
            runs[method][name] = run(method, problem, gradient)
        shown = (f"{m} {runs[m][name]} against {peers[rival(m)][name]}" for m in methods)
        print(name, problem.x0.size, *shown, sep="  ", flush=True)
        jax.clear_caches()

    label = "Held out" if held_out else "Tuned on"
    return [[label, *summary(method, runs[method], peers[rival(method)])] for method in methods]


def main(methods, tuned_on):
    if reason := cutest.missing():
        return print(reason)
    header = ["Set", "Method", "Peer", "Problems", "Solved: jaxcg / peer", "Work over the peer's", "Worst"]
    header += ["Ends higher: jaxcg / peer", "Unsolved by jaxcg"]
    report(f"CUTEst: {', '.join(methods)}{', tuned on' * tuned_on}", header, compare(methods, not tuned_on))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=["cg"])
    parser.add_argument("--tuned-on", action="store_true")
    main(**vars(parser.parse_args()))
