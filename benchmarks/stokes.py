"""MINRES on a Stokes system, beside SciPy: `python -m benchmarks.stokes`.

SciPy's test is not on the true residual, so it is given the least number of iterations that meets ours.
"""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

import jaxcg
from benchmarks.harness import race, report

RTOL = 1e-8


def stokes(n):
    """Return the staggered scheme on `n × n` cells, less one pressure, and a diagonal for Jacobi."""
    D = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n, n - 1))
    across = D @ D.T + sp.diags_array(np.r_[2, np.zeros(n - 2), 2])
    A = sp.block_diag([sp.kronsum(D.T @ D, across), sp.kronsum(across, D.T @ D)])
    B = sp.hstack([sp.kron(sp.eye_array(n), D), sp.kron(D, sp.eye_array(n))], format="csr")[1:]
    return sp.block_array([[A, B.T], [B, None]], format="csr"), np.r_[A.diagonal(), np.ones(B.shape[0])]


def row(n, preconditioned):
    K, diagonal = stokes(n)
    b = K @ np.random.default_rng(0).standard_normal(K.shape[0])
    error = lambda x: np.linalg.norm(b - K @ np.asarray(x)) / np.linalg.norm(b)
    op, M = jaxcg.as_operator(K), jaxcg.preconditioners.jacobi(diagonal=diagonal) if preconditioned else None
    ours = lambda: jaxcg.minres(op, b, rtol=RTOL, M=M)
    weights, errors = sp.diags_array(1 / diagonal) if preconditioned else None, []
    theirs = lambda k, **options: scipy.sparse.linalg.minres(K, b, rtol=0, maxiter=k, M=weights, **options)[0]
    iterations = int(ours()[1].iterations)
    theirs(iterations + iterations // 5, callback=lambda x: errors.append(error(x)))
    needed = 1 + int(np.flatnonzero(np.array(errors) <= RTOL)[0])
    results, seconds = race({"ours": lambda: ours()[0], "theirs": lambda: theirs(needed)}, repeats=3)
    assert max(map(error, results.values())) <= RTOL
    times = 1e3 * seconds["ours"], 1e3 * seconds["theirs"], seconds["ours"] / seconds["theirs"]
    return [f"{K.shape[0]:,}", "Jacobi" if preconditioned else "none", f"{iterations} / {needed}", *times]


if __name__ == "__main__":
    rows = [row(n, preconditioned) for n in (32, 128) for preconditioned in (False, True)]
    report(
        "Stokes", ["Unknowns", "`M`", "Iterations: jaxcg / SciPy", "jaxcg (ms)", "SciPy (ms)", "Ratio"], rows
    )
