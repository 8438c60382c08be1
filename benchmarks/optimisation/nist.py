"""Correct digits on NIST's nonlinear regression problems, beside SciPy with an exact Jacobian."""

import jax
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks.harness import report
from benchmarks.optimisation import nist_problems

TIGHT = dict(xtol=1e-15, ftol=1e-15, gtol=1e-15, max_nfev=10_000)
PEERS = {
    "SciPy, default": {},
    "SciPy lm, default": dict(method="lm"),
    "SciPy lm, tight": dict(method="lm", **TIGHT),
}


def main():
    rows = []
    for name in nist_problems.names():
        residual, starts, certified, _ = nist_problems.problem(name)
        fun, jacobian = jax.jit(residual), jax.jit(jax.jacfwd(residual))
        for number, start in enumerate(starts, 1):
            x, info = jaxcg.least_squares(residual, start)
            with np.errstate(all="ignore"):
                found = [scipy.optimize.least_squares(fun, start, jacobian, **o).x for o in PEERS.values()]
            digits = [nist_problems.correct_digits(b, certified) for b in (x, *found)]
            rows.append([name, number, jaxcg.Status(int(info.status)).name, int(info.iterations), *digits])
    if not rows:
        return print("Skipped the NIST problems: set JAXCG_DATA to the folder of reference data.")
    columns = np.array([row[4:] for row in rows])
    report("NIST digits", ["Problem", "Start", "Status", "Steps", "least_squares", *PEERS], rows)
    summary = [
        [f"Runs with 6 digits, of {len(rows)}", *(columns >= 6).sum(0)],
        ["Fewest digits", *columns.min(0)],
    ]
    report("NIST, in short", ["", "`least_squares`", *PEERS], summary)


if __name__ == "__main__":
    main()
