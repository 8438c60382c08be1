"""The drop-ins against the originals, as whole calls: `python -m benchmarks.linear.drop_ins`."""

import jax
import jax.scipy.sparse.linalg
import numpy as np
import scipy.optimize
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

from benchmarks.harness import race, report
from benchmarks.systems import poisson, relative_residual, right_hand_side
from jaxcg.compat import jax as for_jax
from jaxcg.compat import scipy as for_scipy

RTOL = 1e-8
GTOL = 1e-5


def row(label, ours, theirs, is_solved):
    results, seconds = race({"ours": ours, "theirs": theirs})
    times = [1e3 * seconds[name] if is_solved(results[name]) else "fails" for name in ("ours", "theirs")]
    return [label, *times, "" if "fails" in times else times[1] / times[0]]


def linear_rows(side):
    A = poisson(side, side)
    b, n = right_hand_side(A), side**2
    solved = lambda result: relative_residual(A, result[0], b) <= RTOL
    for label, form in [("CSR", A), ("`LinearOperator`", scipy.sparse.linalg.aslinearoperator(A))]:
        calls = [
            lambda cg=cg, form=form: cg(form, b, rtol=RTOL) for cg in (for_scipy.cg, scipy.sparse.linalg.cg)
        ]
        yield row(f"SciPy `cg`, {label}, n = {n:,}", *calls, solved)
    stored = BCOO.from_scipy_sparse(A)
    jitted = [
        jax.jit(lambda b, cg=cg: cg(stored, b, tol=RTOL)) for cg in (for_jax.cg, jax.scipy.sparse.linalg.cg)
    ]
    yield row(f"JAX `cg` under `jit`, BCOO, n = {n:,}", *(lambda f=f: f(b) for f in jitted), solved)


def minimiser_rows(n):
    fun, jac, x0 = scipy.optimize.rosen, scipy.optimize.rosen_der, np.resize([-1.2, 1.0], n)
    for method in ("CG", "BFGS", "Newton-CG", "trust-ncg"):
        given = {"method": method, "jac": jac, "tol": 1e-9 if method == "Newton-CG" else GTOL}
        given |= {} if method in ("CG", "BFGS") else {"hessp": scipy.optimize.rosen_hess_prod}
        calls = [
            lambda f=f, given=given: f(fun, x0, **given).x
            for f in (for_scipy.minimize, scipy.optimize.minimize)
        ]
        yield row(f"`minimize`, {method}, n = {n}", *calls, lambda x: np.abs(jac(x)).max() <= GTOL)


if __name__ == "__main__":
    rows = [*linear_rows(32), *linear_rows(256), *minimiser_rows(10)]
    report("Drop-ins", ["Call", "jaxcg (ms)", "Original (ms)", "Speed-up"], rows)
