"""`-Δu + sinh u = f` on the unit square with a million unknowns: Newton-CG with multigrid, beside SciPy.

    python -m benchmarks.elliptic [SIDE [SECONDS]]

SciPy's methods take no preconditioner and need minutes, so each runs once, for at most SECONDS.
"""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks.harness import peak_gigabytes, race, report, timed
from benchmarks.systems import poisson

RTOL = 1e-6


def energy(u, source):
    n = round(u.size**0.5)
    grid = jnp.pad(u.reshape(n, n), 1)
    stiffness = jnp.sum(jnp.diff(grid, axis=0) ** 2) + jnp.sum(jnp.diff(grid, axis=1) ** 2)
    return stiffness / 2 + jnp.sum(jnp.cosh(u) - 1 - source * u) / (n + 1) ** 2


@functools.partial(jax.jit, static_argnames="refresh")
def solve(source, gtol, A, M, on_diagonal, refresh):
    def at(u, source):
        return M.refresh(A.with_values(A.values().at[on_diagonal].add(jnp.cosh(u) / (u.size**0.5 + 1) ** 2)))

    options = dict(method=jaxcg.NewtonCG(preconditioner=at)) if refresh else dict(method="newton-cg", M=M)
    return jaxcg.minimize(energy, jnp.zeros_like(source), (source,), gtol=gtol, **options)


def by_scipy(method, source, gtol, seconds):
    """Return the last point, the evaluations and the time, with our jitted functions and stopping rule."""
    value_and_grad = jax.jit(jax.value_and_grad(energy))
    hvp = jax.jit(lambda u, v, source: jax.jvp(lambda u: jax.grad(energy)(u, source), (u,), (v,))[1])
    last, calls = np.zeros(source.size), 0
    jax.block_until_ready((value_and_grad(last, source), hvp(last, last, source)))
    start = time.perf_counter()

    def count():
        nonlocal calls
        calls += 1
        if time.perf_counter() - start > seconds:
            raise TimeoutError

    def fun(u):
        nonlocal last
        count()
        last, (value, grad) = u, map(np.asarray, value_and_grad(u, source))
        if np.abs(grad).max() <= gtol:
            raise TimeoutError
        return float(value), grad

    def hessp(u, v):
        count()
        return np.asarray(hvp(u, v, source))

    newton = dict(hessp=hessp, options=dict(xtol=0.0))
    options = (
        newton if method == "Newton-CG" else dict(options=dict(gtol=0, ftol=0, maxiter=10**6, maxfun=10**6))
    )
    try:
        scipy.optimize.minimize(fun, last, jac=True, method=method, **options)
    except TimeoutError:
        pass
    return last, calls, time.perf_counter() - start


def main(side=1000, seconds=30):
    n = int(side)
    x, y = np.mgrid[1 : n + 1, 1 : n + 1].reshape(2, -1) / (n + 1)
    source = 1e3 * np.exp(-((x - 0.3) ** 2 + (y - 0.4) ** 2) / 0.02) - 300 * (x + y > 1.3)
    laplacian, first_gradient = poisson(n, n), np.abs(source).max() / (n + 1) ** 2
    on_diagonal = np.flatnonzero(np.equal(*laplacian.tocoo().coords)).astype(np.int32)
    (A, M), set_up = timed(lambda: (jaxcg.as_operator(laplacian), jaxcg.preconditioners.multigrid(laplacian)))
    arguments = jax.device_put((source, RTOL * first_gradient, A, M, on_diagonal))

    def left(u):
        return float(np.abs(laplacian @ u + (np.sinh(u) - source) / (n + 1) ** 2).max() / first_gradient)

    names = {"newton-cg, fixed multigrid": False, "newton-cg, refreshed multigrid": True}
    compiled = {
        name: timed(solve.lower(*arguments, refresh=refresh).compile) for name, refresh in names.items()
    }
    found, times = race({name: functools.partial(run, *arguments) for name, (run, _) in compiled.items()})
    peak = peak_gigabytes()
    rows = []
    for name, (u, info) in found.items():
        calls = int(info.gradient_evaluations + info.hvp_evaluations)
        rows.append([name, set_up, compiled[name][1], times[name], calls, left(np.asarray(u)), peak])
        print(*rows[-1], file=sys.stderr, flush=True)
    for method in ("Newton-CG", "L-BFGS-B") if float(seconds) else ():
        u, calls, spent = by_scipy(method, *arguments[:2], float(seconds))
        rows.append(
            [f"SciPy {method}", "", "", spent if left(u) <= RTOL else f"over {spent:.0f}", calls, left(u), ""]
        )
        print(*rows[-1], file=sys.stderr, flush=True)
    header = [
        "Method",
        "Set-up, s",
        "Compile, s",
        "Solve, s",
        "Gradients and products",
        "Gradient left",
        "Peak GB",
    ]
    report(f"Nonlinear elliptic problem, {n * n:,} unknowns", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
