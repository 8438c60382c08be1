"""Draw the performance profile (Dolan and Moré, 2002) of the runs that `benchmarks.cutest` saved.

python -m benchmarks.cutest_profile
"""

import json

import numpy as np
from matplotlib.figure import Figure

from benchmarks import cutest_problems as cutest
from benchmarks.cutest import saved
from benchmarks.harness import ROOT

OURS = {"cg": "jaxcg, default", "memoryless": "jaxcg, no memory"}
STYLES = {
    "cg": ("#0b5cad", "-"),
    "memoryless": ("#0b5cad", "--"),
    "cg_descent_memory11": ("#d1600a", "-"),
    "cg_descent": ("#d1600a", "--"),
    "scipy_lbfgsb": ("#555555", "-"),
    "scipy_cg": ("#555555", "--"),
}
LABELS = OURS | {
    "cg_descent_memory11": "CG_DESCENT, memory 11",
    "cg_descent": "CG_DESCENT, classic",
    "scipy_lbfgsb": "SciPy L-BFGS-B",
    "scipy_cg": "SciPy CG",
    "optax_lbfgs": "Optax L-BFGS",
    "optimistix_cg": "Optimistix CG",
    "jaxopt_cg": "JAXopt CG",
}


def main():
    if not (cutest.BASELINE_FILE.exists() and all(saved(method).exists() for method in OURS)):
        return print("Skipped: run `python -m benchmarks.cutest` first.")
    runs = cutest.baselines()
    for method in OURS:
        runs[method] = {name: cutest.Run(*run) for name, run in json.loads(saved(method).read_text()).items()}
    runs = {solver: [results[name] for name in runs["cg"]] for solver, results in runs.items()}
    work = np.array([[run.work if run.solved else np.inf for run in runs[s]] for s in STYLES])
    least = np.where(np.isfinite(work).any(axis=0), work.min(axis=0), 1)

    figure = Figure(figsize=(10, 4), layout="constrained")
    profile, bars = figure.subplots(1, 2, width_ratios=(2, 1))
    factors = np.geomspace(1, 64, 400)
    for (solver, (colour, line)), ratios in zip(STYLES.items(), work / least, strict=True):
        within = (ratios[None, :] <= factors[:, None]).sum(axis=1)
        profile.plot(factors, within, line, color=colour, label=LABELS[solver])
    profile.set_xscale("log", base=2)
    profile.xaxis.set_major_formatter("{x:g}")
    profile.set(
        xlabel="Work, as a multiple of the least on that problem", ylabel=f"Problems solved, of {least.size}"
    )
    profile.set(xlim=(1, 64), ylim=(0, least.size))
    profile.legend(loc="lower right", frameon=False)

    solved = sorted((sum(run.solved for run in runs[s]), s) for s in LABELS)
    colours = [STYLES.get(s, ("#aaaaaa",))[0] for _, s in solved]
    bars.bar_label(
        bars.barh([LABELS[s] for _, s in solved], [n for n, _ in solved], color=colours), padding=2
    )
    bars.set(xlabel="Solved within the budget", xlim=(0, 1.1 * least.size))
    for axes in (profile, bars):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs" / "figures" / "cutest-profile.png", dpi=110)


if __name__ == "__main__":
    main()
