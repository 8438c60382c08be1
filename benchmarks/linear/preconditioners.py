"""Time to a true relative residual of 1e-8 with `preconditioners.auto`, beside the peers.

    python -m benchmarks.linear.preconditioners [matrices] [poisson-2d] [poisson-3d] [batch] [choices]

Without arguments it runs every part.
"""

import functools
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from jax.experimental.sparse import BCOO

import jaxcg
from benchmarks.harness import race, report, report_ratios, timed
from benchmarks.systems import NO_DATA, matrix, matrix_names, poisson, relative_residual, right_hand_side
from jaxcg import preconditioners

RTOL = 1e-8


def solve(op, b, M):
    x, info = jaxcg.cg(op, b, M=M, rtol=RTOL)
    return x, info.iterations


def jax_scipy(A, b, inverse):
    return jax.scipy.sparse.linalg.cg(lambda v: A @ v, b, tol=RTOL, M=lambda r: inverse * r)[0], None


def compiled(fun, *args):
    """Return `fun` ready to run on `args`, and the seconds that tracing and compiling took."""
    jitted = jax.jit(lambda *args: fun(*args))
    seconds = timed(lambda: jitted.lower(*args).compile())[1]
    return functools.partial(jitted, *args), seconds


def with_jax_scipy(A, b):
    return compiled(jax_scipy, BCOO.from_scipy_sparse(A), jnp.asarray(b), jnp.asarray(1 / A.diagonal()))


def with_scipy(A, b, M):
    return lambda: (sla.cg(A, b, rtol=RTOL, M=M)[0], None)


def with_pyamg(A, b, build=pyamg.smoothed_aggregation_solver):
    hierarchy, seconds = timed(lambda: build(sp.csr_matrix(A)))
    return with_scipy(A, b, hierarchy.aspreconditioner()), seconds


def checked_race(A, b, contenders):
    """Return the iterations and the seconds. A run that misses the tolerance takes for ever."""
    results, seconds = race(contenders)
    for name, (x, _) in results.items():
        # A peer stops on its recurrence's residual, which may lie a rounding error below the true one.
        if not relative_residual(A, x, b) <= 1.01 * RTOL:
            seconds[name] = math.inf
    return {name: result[1] for name, result in results.items()}, seconds


def solves_to_lead(extra, saving):
    return "never" if saving <= 0 else max(1, math.ceil(extra / saving))


def matrices(names=None):
    if not (names := names or matrix_names()):
        return print(NO_DATA)
    preconditioners.auto(poisson(20, 20))  # imports are no part of a set-up
    times, ratios = [], []
    for name in names:
        A = matrix(name)
        b = right_hand_side(A)
        op, conversion = timed(functools.partial(jaxcg.as_operator, A))
        M, setup = timed(functools.partial(preconditioners.auto, op))
        ours, compilation = compiled(solve, op, jnp.asarray(b), M)
        peer, peer_compilation = with_jax_scipy(A, b)
        amg, amg_setup = with_pyamg(A, b)
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        lu = sla.splu(A.tocsc(), **options)
        contenders = {
            "auto": ours,
            "jacobi": compiled(solve, op, jnp.asarray(b), preconditioners.jacobi(op))[0],
            "jax.scipy": peer,
            "SciPy": with_scipy(A, b, sp.diags_array(1 / A.diagonal())),
            "PyAMG": amg,
            "LU": lambda lu=lu, b=b: (lu.solve(b), None),
        }
        iterations, t = checked_race(A, b, contenders)
        fill = getattr(M, "nnz", A.shape[0]) / A.nnz
        lead = solves_to_lead(conversion + setup + compilation - peer_compilation, t["jax.scipy"] - t["auto"])
        solves = [1e3 * t[key] for key in contenders]
        times.append([name, fill, int(iterations["auto"]), setup, amg_setup, compilation, *solves, lead])
        others = t["jax.scipy"], min(t["SciPy"], t["PyAMG"]), t["jacobi"], t["LU"]
        all_in = (peer_compilation + t["jax.scipy"]) / (conversion + setup + compilation + t["auto"])
        ratios.append([name, *(other / t["auto"] for other in others), all_in])
    header = ["Matrix", "Factor / A", "Iterations", "Set-up s", "PyAMG set-up s", "Compile s"]
    report("Time to solution", [*header, *(f"{key} ms" for key in contenders), "Ahead after"], times)
    peers = ["`jax.scipy`", "The faster of SciPy and PyAMG", "jaxcg with Jacobi", "A factorised LU"]
    header = ["Speed-up over", *peers, "`jax.scipy`, one solve with set-up and compilation"]
    report_ratios("Speed-up of auto", header, ratios)


def large(*grid):
    A = poisson(*grid)
    b, op = right_hand_side(A), jaxcg.as_operator(A)
    M, setup = timed(lambda: preconditioners.auto(op))
    ours, compilation = compiled(solve, op, jnp.asarray(b), M)
    amg, amg_setup = with_pyamg(A, b)
    classical, classical_setup = with_pyamg(A, b, pyamg.ruge_stuben_solver)
    iterations, t = checked_race(A, b, {"auto": ours, "aggregation": amg, "classical": classical})
    peer, peer_compilation = with_jax_scipy(A, b)
    # It runs for long enough to need neither a warm-up nor repeats.
    (x, _), slow = timed(peer)
    slow = slow if relative_residual(A, x, b) <= 1.01 * RTOL else math.inf
    refresh = compiled(lambda M, op: M.refresh(op), M, op)[0]
    print(f"`refresh` takes {race({'refresh': refresh}, repeats=1)[1]['refresh']:.2f} s.")
    rows = [
        [f"jaxcg, {int(iterations['auto'])} iterations", setup, compilation, t["auto"]],
        ["PyAMG, smoothed aggregation", amg_setup, "", t["aggregation"]],
        ["PyAMG, Ruge-Stüben", classical_setup, "", t["classical"]],
        ["jax.scipy with Jacobi (one run)", "", peer_compilation, slow],
    ]
    header = ["Solver", "Set-up s", "Compile s", "Solve s", "Against jaxcg"]
    report(f"Poisson on {' × '.join(map(str, grid))}", header, [[*row, row[3] / t["auto"]] for row in rows])


def batch():
    systems = {name: matrix(name) for name in matrix_names()[::5]} | {"Poisson 256²": poisson(256, 256)}
    rows = []
    for name, A in systems.items():
        op, M = jaxcg.as_operator(A), preconditioners.auto(A)
        B = (A @ np.random.default_rng(0).standard_normal((A.shape[0], 32))).T
        lanes = [jnp.asarray(b) for b in B]
        one = jax.jit(solve)
        contenders = {
            "vmap": compiled(jax.vmap(solve, (None, 0, None)), op, jnp.asarray(B), M)[0],
            "separate": lambda one=one, op=op, M=M, lanes=lanes: [one(op, b, M) for b in lanes],
        }
        results, t = race(contenders)
        assert all(relative_residual(A, x, b) <= RTOL for x, b in zip(results["vmap"][0], B, strict=True))
        rows.append([name, 1e3 * t["vmap"], 1e3 * t["separate"], t["separate"] / t["vmap"]])
    report("32 right-hand sides", ["Matrix", "vmap ms", "Separate ms", "Speed-up"], rows)


def choices():
    systems = {name: matrix(name) for name in ("1138_bus", "bcsstk14") if name in matrix_names()}
    systems |= {"Poisson 256²": poisson(256, 256), "Poisson 32³": poisson(32, 32, 32)}
    names = [
        "jacobi",
        "block_jacobi",
        "banded",
        "chebyshev",
        "fsai",
        "ssor",
        "incomplete_cholesky",
        "cholesky",
        "multigrid",
    ]
    builders = {name: getattr(preconditioners, name) for name in names}
    builders["no fill"] = functools.partial(preconditioners.incomplete_cholesky, fill_factor=0)
    columns = []
    for A in systems.values():
        b, op = right_hand_side(A), jaxcg.as_operator(A)
        runs = {name: compiled(solve, op, jnp.asarray(b), build(op))[0] for name, build in builders.items()}
        iterations, t = checked_race(A, b, runs)
        columns.append([f"{1e3 * t[name]:.3g} ({int(iterations[name])})" for name in builders])
    report(
        "Each preconditioner, ms (iterations)",
        ["Preconditioner", *systems],
        list(zip(builders, *columns, strict=True)),
    )


PARTS = {
    "matrices": matrices,
    "poisson-2d": functools.partial(large, 1024, 1024),
    "poisson-3d": functools.partial(large, 100, 100, 100),
    "batch": batch,
    "choices": choices,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
