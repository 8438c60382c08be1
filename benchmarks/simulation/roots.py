"""`root` beside its peers: `PETSC_PYTHON=ENV/bin/python python -m benchmarks.simulation.roots [PART ...]`.

The two large problems come with the reference data. Each is a matrix plus a function of single unknowns, and
the peers that need a Jacobian get it in that form, which costs them almost nothing to assemble. See
`design_step.py` for PETSc's environment.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import jaxcg
from benchmarks.harness import in_a_new_process, peak_gigabytes, race, report, timed
from benchmarks.simulation import equations, snes
from benchmarks.simulation.advection import on_grid, on_mesh
from benchmarks.systems import NO_DATA, TOOLS, reference_tool

RTOL, SIDES = 1e-8, {"bratu": 128, "transport": 200}
# A run on a small problem counts as solved below this norm of the residual.
SOLVED = 1e-6


def small():
    rows = []
    for factor in 1, 10, 100:
        ours, false, hybr = 0, 0, 0
        for fun, start in equations.PROBLEMS:
            x0 = equations.farther(start, factor)
            x, info = jaxcg.root(fun, x0, (jnp,))
            is_solved = bool(np.linalg.norm(fun(np.asarray(x), np)) < SOLVED)
            ours, false = (
                ours + (is_solved and bool(info.converged)),
                false + (bool(info.converged) > is_solved),
            )
            with warnings.catch_warnings(action="ignore"):
                hybr += bool(np.linalg.norm(scipy.optimize.root(fun, x0, (np,)).fun) < SOLVED)
        rows.append([factor, ours, false, hybr])
    report("Small equations", ["Start, times", "`root` solves", "False successes", "`hybr` solves"], rows)


def problem(name, side):
    """Return the function, its start, and its Jacobian there, from one product for each of nine colours."""
    fun, x0 = getattr(reference_tool("sparse_problems"), name)(side)
    product, (i, j) = jax.jit(lambda v: jax.jvp(fun, (x0,), (v,))[1]), np.indices(x0.shape)
    parts = []
    for a, b in np.ndindex(3, 3):
        y = np.asarray(product(1.0 * ((i % 3 == a) & (j % 3 == b))))
        columns = (i + (a - i + 1) % 3 - 1) * side + j + (b - j + 1) % 3 - 1
        parts.append((y[y != 0], (i * side + j)[y != 0], columns[y != 0]))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return fun, x0, sp.csr_array((values, (rows, columns)), (x0.size,) * 2)


def measure(name, side, solver):
    """Return the seconds all in and warm, the relative residual, and the peak memory."""
    fun, x0, J = problem(name, side)
    flat, start = lambda u: fun(u.reshape(x0.shape)).ravel(), time.perf_counter()
    if solver == "jaxcg":
        M = jaxcg.preconditioners.auto(J)
        solve = jax.jit(lambda x0, M: jaxcg.root(flat, x0, rtol=RTOL, M=M)[0])
        run = lambda: solve(x0.ravel(), M)
    elif solver == "optimistix":
        import lineax
        import optimistix

        linear = lineax.GMRES(
            rtol=1e-3, atol=RTOL * float(abs(fun(x0)).max()), restart=30, stagnation_iters=10**6
        )
        newton = optimistix.Newton(
            0,
            RTOL * np.linalg.norm(fun(x0)),
            optimistix.two_norm,
            linear_solver=linear,
            cauchy_termination=False,
        )
        solve = jax.jit(lambda x0: optimistix.root_find(lambda u, _: fun(u), newton, x0, throw=False).value)
        run = lambda: solve(x0)
    else:
        form = snes.Semilinear(name, J, np.asarray(fun(x0)).ravel())

        def run():
            u = np.zeros(x0.size)
            while np.linalg.norm(F := form.residual(u)) > RTOL * np.linalg.norm(form.first_residual):
                u -= sla.splu(form.jacobian(u).tocsc(), permc_spec="MMD_AT_PLUS_A").solve(F)
            return u

    u, first = timed(run)[0], time.perf_counter() - start
    warm = race({solver: run}, 5 if solver == "jaxcg" else 1)[1][solver]
    return (
        first,
        warm,
        float(np.linalg.norm(flat(jnp.asarray(u))) / np.linalg.norm(fun(x0))),
        peak_gigabytes(),
    )


def with_petsc(name, side):
    fun, x0, J = problem(name, side)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "problem.npz"), J.data, J.indices, J.indptr, np.ravel(fun(x0)))
        command = [os.environ["PETSC_PYTHON"], snes.__file__, name, path, str(RTOL)]
        return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def large():
    rows = []
    for name, side in SIDES.items():
        runs = {
            s: in_a_new_process("simulation.roots", f"measure({name!r}, {side}, {s!r})")
            for s in ("jaxcg", "optimistix", "lu")
        }
        runs |= with_petsc(name, side) if "PETSC_PYTHON" in os.environ else {}
        labels = {"jaxcg": "`root`", "optimistix": "Optimistix, GMRES", "lu": "Newton, SciPy's LU"}
        for solver, (first, warm, residual, *_) in runs.items():
            rows.append(
                [name, labels.get(solver, solver), warm, warm / runs["jaxcg"][1], first, f"{residual:.0e}"]
            )
    report("Large equations", ["Problem", "Solver", "Warm s", "Over `root`", "All in s", "Residual"], rows)


def growth():
    rows = []
    for name, side in SIDES.items():
        for length in side, round(side * 10**0.5):
            first, warm, _, memory = in_a_new_process(
                "simulation.roots", f"measure({name!r}, {length}, 'jaxcg')"
            )
            rows.append([name, f"{length**2:,}", warm, first, memory])
    report("Larger equations", ["Problem", "Unknowns", "Warm s", "All in s", "Peak GB of the process"], rows)


def advection():
    sides, rows = (50, 150, 450), []
    matrices = {
        "Upwind, vortex, Péclet 1": lambda side: on_grid(side, 1),
        "Upwind, vortex, Péclet 10": lambda side: on_grid(side, 10),
        "Upwind, uniform, Péclet 10": lambda side: on_grid(side, 10, "uniform"),
        "Central, vortex, Péclet 10": lambda side: on_grid(side, 10, upwind=False),
        "Stabilised elements, vortex, Péclet 10": lambda side: on_mesh(side, 10),
        "Upwind in 3-D, vortex, Péclet 10": lambda side: on_grid(round(side ** (2 / 3)), 10, dimensions=3),
    }
    for name, make in matrices.items():
        solve = lambda A: jaxcg.gmres(A, np.random.default_rng(1).random(A.shape[0]), M="auto", rtol=RTOL)[1]
        infos = [solve(make(side)) for side in sides]
        rows.append([name, *(int(info.iterations) if info.converged else "failed" for info in infos)])
    report("Iterations on advection", ["Matrix", *(f"{side**2:,} unknowns" for side in sides)], rows)


if __name__ == "__main__":
    for part in small, advection, large, growth:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part() if TOOLS.is_dir() or part in (small, advection) else print(NO_DATA)
