"""A design step, that is a `refresh` and two solves to 1e-8, beside PETSc and CHOLMOD.

    micromamba create -p ENV -c conda-forge python petsc4py scipy
    PETSC_PYTHON=ENV/bin/python python -m benchmarks.design_step [systems] [stencils] [designs] [growth] [gpu]

The finite-element systems and PETSc's driver come with the reference data. Each system is measured in a new
process, so that its first solve compiles everything.
"""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcg
from benchmarks.harness import RESULTS, geometric_mean, in_a_new_process, race, report, report_ratios, timed
from benchmarks.systems import NO_DATA, TOOLS, poisson, reference_tool, relative_residual
from examples import flow, topology
from jaxcg import preconditioners

RTOL = 1e-8
SAVED = RESULTS / "systems"
# A complete factor of this system has about a billion entries.
TOO_LARGE_FOR_CHOLMOD = "grid-3d"


@jax.jit
def solve(A, b, M):
    x, info = jaxcg.cg(A, b, M=M, rtol=RTOL)
    return x, info.iterations


@jax.jit
def step(op, data, b, cotangent, M):
    A = op.with_values(data)
    M = M.refresh(A)
    return solve(A, b, M), solve(A, cotangent, M)


def measure(A, b, modes):
    """Give `auto` the matrix, and the modes where they are not just a constant."""
    jaxcg.cg(poisson(20, 20), np.ones(400), M="multigrid")  # Imports are no part of a set-up.

    def first():
        op = jaxcg.as_operator(A)
        M = preconditioners.auto(op, near_null=modes if modes.shape[1] > 1 else None)
        return op, M, solve(op, b, M)

    (op, M, _), all_in = timed(first)
    args = op, jnp.asarray(2 * A.data), jnp.asarray(b), jnp.asarray(b), M
    results, seconds = race({"step": lambda: step(*args)})
    x, iterations = results["step"][0]
    return {
        "choice": str(M).split()[0],
        "first": all_in,
        "step": seconds["step"],
        "iterations": int(iterations),
        "residual": float(relative_residual(2 * A, x, b)),
        "memory": sum(a.nbytes for a in jax.tree.leaves(M)) / (12 * A.nnz),
    }


def assemble(name):
    if not (SAVED / f"{name}.npz").exists():
        SAVED.mkdir(parents=True, exist_ok=True)
        fem = reference_tool("fem_systems")
        build, block = fem.SUITE[name]
        fem.save(SAVED / name, *build(), block)


def load(name):
    saved = np.load(SAVED / f"{name}.npz")
    return sp.csr_array((saved["data"], saved["indices"], saved["indptr"])), saved["b"], saved["modes"]


def with_cholmod(name):
    import sparsax

    A, b, _ = load(name)
    rows, columns = (jnp.asarray(a, np.int32) for a in A.tocoo().coords)
    solves = jax.jit(lambda data, *sides: [sparsax.solve(rows, columns, data, v) for v in sides])
    data, b = jnp.asarray(A.data), jnp.asarray(b)
    _, first = timed(lambda: solves(data, b))
    # It keeps its last factor, so each run gets other values.
    scales = iter(range(2, 100))
    return race({"step": lambda: solves(next(scales) * data, b, b)}, repeats=3)[1] | {"first": first}


def with_petsc(name):
    """Return the better of GAMG and BoomerAMG, for a step and for a first solve."""
    command = [os.environ["PETSC_PYTHON"], TOOLS / "native_peers.py", SAVED / f"{name}.npz"]
    runs = []
    for line in subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines():
        first, again, each, iterations, residual = map(float, line.split()[2:])
        if iterations < 1000:
            runs.append((again + 2 * each, first + each, int(iterations), residual))
    step, _, iterations, residual = min(runs)
    return {
        "step": step,
        "first": min(run[1] for run in runs),
        "iterations": iterations,
        "residual": residual,
    }


def speed_ups(ours, peer):
    return [peer[key] / ours[key] for key in ("step", "first")]


def systems(names=None):
    if not TOOLS.is_dir() or "PETSC_PYTHON" not in os.environ:
        return print(NO_DATA if not TOOLS.is_dir() else "Set PETSC_PYTHON to a Python that has petsc4py.")
    fem, rows, ratios, over_cholmod = reference_tool("fem_systems"), [], [], []
    for name in names or fem.SUITE:
        assemble(name)
        ours, petsc = in_a_new_process("design_step", f"measure(*load({name!r}))"), with_petsc(name)
        ratios.append(speed_ups(ours, petsc))
        cholmod = {"step": "not run"}
        if name != TOO_LARGE_FOR_CHOLMOD:
            cholmod = in_a_new_process("design_step", f"with_cholmod({name!r})")
            over_cholmod.append([name, *speed_ups(ours, cholmod)])
        both = lambda key, form: f"{ours[key]:{form}} / {petsc[key]:{form}}"  # noqa: B023
        rows.append(
            [
                name,
                ours["choice"],
                both("step", ".2f"),
                cholmod["step"],
                ratios[-1][0],
                both("first", ".1f"),
            ]
            + [ratios[-1][1], both("iterations", "d"), both("residual", ".0e"), ours["memory"]]
        )
        print(*rows[-1], file=sys.stderr)
    for title, summary in ("geometric mean", geometric_mean), ("worst", min):
        on_step, on_first = map(summary, zip(*ratios, strict=True))
        rows.append([title, "", "", "", on_step, "", on_first, "", "", ""])
    header = ["System", "`auto`", "Step s", "CHOLMOD s", "Speed-up", "First solve s", "Speed-up"]
    report("A design step, jaxcg / PETSc", [*header, "Iterations", "Residual", "`M` / `A`"], rows)
    if over_cholmod:
        header = ["Speed-up over CHOLMOD", "A step", "The first solve"]
        report_ratios("A design step beside CHOLMOD", header, over_cholmod)


def stencil(shape):
    """A pressure equation with densities that differ a thousandfold, written as a function."""
    density = np.where(flow.drop(shape) > 0.5, 1000.0, 1.0)
    b = np.random.default_rng(0).standard_normal(shape)
    density, b = jnp.asarray(density), jnp.asarray(b - b.mean())

    @jax.jit
    def ours(density, b, M):
        x, info = jaxcg.cg(A := flow.pressure_operator(density), b, M=M.refresh(A), rtol=RTOL)
        return x, info.iterations

    @jax.jit
    def peer(density, b):
        diagonal = sum(w + jnp.roll(w, 1, axis) for axis, w in enumerate(flow.mobilities(density)))
        A = flow.pressure_operator(density)
        return jax.scipy.sparse.linalg.cg(A, b, tol=RTOL, M=lambda r: r / diagonal)[0], None

    M, set_up = timed(lambda: preconditioners.auto(flow.pressure_operator(density), like=b))
    runs = {"ours": lambda: ours(density, b, M), "peer": lambda: peer(density, b)}
    first = {name: timed(run)[1] for name, run in runs.items()}
    results, seconds = race(runs, repeats=5 if first["peer"] < 10 else 1)
    for x, _ in results.values():
        assert np.linalg.norm(flow.pressure_operator(density)(x) - b) <= 1.1 * RTOL * np.linalg.norm(b)
    all_in = set_up + first["ours"]
    times = [
        *seconds.values(),
        seconds["peer"] / seconds["ours"],
        all_in,
        first["peer"],
        first["peer"] / all_in,
    ]
    return [" × ".join(map(str, shape)), int(results["ours"][1]), *times]


def stencils():
    rows = [
        in_a_new_process("design_step", f"stencil({shape})")
        for shape in [(127, 131), (509, 512), (1021, 1024), (97, 101, 103)]
    ]
    header = ["Grid", "Iterations", "Refresh and solve s", "`jax.scipy` s", "Speed-up"]
    report("A stencil function", [*header, "All in s", "`jax.scipy` all in s", "Speed-up"], rows)


def designs():
    """The iterations on the last design of a topology optimisation, with an `M` built for the first."""
    rows = []
    for height in 20, 60:
        beam = topology.Beam.of(height)
        first, last = (beam.stiffness(d) for d in (beam.uniform(), topology.optimise(beam, 60)[0]))
        builds = {
            "auto": lambda A: preconditioners.auto(A, near_null=beam.modes),  # noqa: B023
            "auto, `changing`": lambda A: preconditioners.auto(A, near_null=beam.modes, changing=True),  # noqa: B023
            "multigrid": lambda A: preconditioners.multigrid(A, near_null=beam.modes),  # noqa: B023
            "incomplete_cholesky": preconditioners.incomplete_cholesky,
        }
        for name, build in builds.items():
            old, new = build(first), build(last)
            counts = [int(solve(last, beam.load, M)[1]) for M in (old.refresh(last), new)]
            rows.append([len(beam.load), name, str(old).split()[0], *counts])
    report(
        "Iterations after the design has changed", ["Unknowns", "Built by", "Is", "Refreshed", "New"], rows
    )


def growth():
    """Each kind of system at a tenth of its size and at its size."""
    if not TOOLS.is_dir():
        return print(NO_DATA)
    rows = []
    for name, sizes in {
        "elasticity": (9, 20),
        "anisotropic": (158, 500),
        "laplacian": ("46, 3", "100, 3"),
    }.items():
        for size in sizes:
            system = f"reference_tool('fem_systems').{name}({size})"
            found = in_a_new_process("design_step", f"measure(*(s := {system})) | {{'entries': s[0].nnz}}")
            rows.append(
                [name, f"{found['entries']:,}", found["choice"], found["iterations"]]
                + [1e9 * found["step"] / found["entries"], found["memory"]]
            )
    report(
        "Ten times the size, in a design step",
        ["System", "Entries", "`auto`", "Iterations", "Step, ns an entry", "`M` / `A`"],
        rows,
    )


def choices(A, b, modes):
    """Return what `auto` chooses for a CPU and for a GPU, and the iterations with each."""
    row = []
    for backend in "cpu", "gpu":
        op = jaxcg.as_operator(A, backend=backend)
        M = preconditioners.auto(op, near_null=modes if modes.shape[1] > 1 else None, backend=backend)
        x, iterations = solve(op, b, M)
        assert relative_residual(A, x, b) <= RTOL
        row += [str(M).split()[0], int(iterations)]
    return row


def gpu():
    """Run on the CPU what `auto` chooses for a GPU."""
    if not TOOLS.is_dir():
        return print(NO_DATA)
    rows = []
    for name in reference_tool("fem_systems").SUITE:
        assemble(name)
        rows.append([name, *in_a_new_process("design_step", f"choices(*load({name!r}))")])
    report("The choice for a GPU", ["System", "For a CPU", "Iterations", "For a GPU", "Iterations"], rows)


PARTS = {"systems": systems, "stencils": stencils, "designs": designs, "growth": growth, "gpu": gpu}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
