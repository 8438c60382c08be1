"""A design step, that is a `refresh` and two solves to 1e-8, beside PETSc and CHOLMOD.

    micromamba create -p ENV -c conda-forge python petsc4py scipy
    PETSC_PYTHON=ENV/bin/python python -m benchmarks.simulation.design_step [PART ...]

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
from jax.experimental.sparse import BCOO

import jaxcg
from benchmarks.harness import RESULTS, geometric_mean, in_a_new_process, race, report, timed
from benchmarks.simulation.held_out import held_out
from benchmarks.systems import NO_DATA, TOOLS, poisson, reference_tool, relative_residual
from examples import flow, topology
from jaxcg import preconditioners

RTOL = 1e-8
SAVED = RESULTS / "systems"
# A complete factor of these systems takes too long, or too much memory.
TOO_LARGE_FOR_CHOLMOD = "grid-3d", "porous"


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

    (op, M, (x, _)), all_in = timed(first)
    assert relative_residual(A, x, b) <= 1.1 * RTOL
    found = {"choice": str(M).split()[0].strip(":"), "first": all_in}
    args = op, jnp.asarray(2 * A.data), jnp.asarray(b), jnp.asarray(b), M
    jax.clear_caches()
    refresh_and_solve = jax.jit(lambda op, data, b, _, M: solve(A := op.with_values(data), b, M.refresh(A)))
    found["compiling"] = timed(lambda: refresh_and_solve.lower(*args).compile())[1]
    results, seconds = race({"step": lambda: step(*args)})
    x, iterations = results["step"][0]
    assert relative_residual(2 * A, x, b) <= 1.1 * RTOL
    return found | {"step": seconds["step"], "iterations": int(iterations)}


def suites():
    fem = reference_tool("fem_systems")
    return {"tuned on": fem.SUITE, "held out": held_out(fem)}


def assemble(name):
    if not (SAVED / f"{name}.npz").exists():
        SAVED.mkdir(parents=True, exist_ok=True)
        build, block = next(suite[name] for suite in suites().values() if name in suite)
        reference_tool("fem_systems").save(SAVED / name, *build(), block)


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
    """Return the best of GAMG and BoomerAMG, on one process and on two, for a step and for a first solve."""
    runs = []
    for processes in [], ["--processes", "2"]:
        command = [os.environ["PETSC_PYTHON"], TOOLS / "native_peers.py", *processes, SAVED / f"{name}.npz"]
        for line in subprocess.check_output(command, text=True).splitlines():
            first, again, each, iterations, _ = map(float, line.split()[2:])
            if iterations < 1000:
                runs.append((again + 2 * each, first + each, int(iterations)))
    step, _, iterations = min(runs)
    return {"step": step, "first": min(run[1] for run in runs), "iterations": iterations}


def compare(name):
    """Return a row of the table, and the speed-ups in it."""
    assemble(name)
    ours, petsc = in_a_new_process("simulation.design_step", f"measure(*load({name!r}))"), with_petsc(name)
    cholmod = "not run"
    if name not in TOO_LARGE_FOR_CHOLMOD:
        cholmod = in_a_new_process("simulation.design_step", f"with_cholmod({name!r})")["step"]
    on_step, on_first = (petsc[key] / ours[key] for key in ("step", "first"))
    row = [name, ours["choice"], ours["step"], petsc["step"], cholmod, on_step]
    row += [ours["first"], petsc["first"], on_first, ours["compiling"]]
    print(*row, file=sys.stderr)
    return row, (on_step, on_first)


def systems():
    if not TOOLS.is_dir() or "PETSC_PYTHON" not in os.environ:
        return print(NO_DATA if not TOOLS.is_dir() else "Set PETSC_PYTHON to a Python that has petsc4py.")
    header = ["System", "`auto`", "Step: jaxcg s", "PETSc s", "CHOLMOD s", "Speed-up over PETSc"]
    header += ["First solve: jaxcg s", "PETSc s", "Speed-up", "Compiling a refresh and a solve, s"]
    for title, suite in suites().items():
        rows, ratios = map(list, zip(*map(compare, suite), strict=True))
        for label, summary in ("geometric mean", geometric_mean), ("worst", min):
            on_step, on_first = map(summary, zip(*ratios, strict=True))
            rows.append([label, "", "", "", "", on_step, "", "", on_first, ""])
        report(f"A design step, {title}", header, rows)


def first_value_and_gradient(contender):
    """Return the seconds for everything from a SciPy matrix to a value and its gradient."""
    order = np.random.default_rng(0).permutation(160**2)
    A, b = poisson(160, 160)[order][:, order].sorted_indices(), np.ones(160**2)
    jax.jit(jnp.sin)(b).block_until_ready()  # Starting JAX is no part of a solve.

    def ours(solves):
        op = jaxcg.as_operator(A)
        M = preconditioners.auto(op, solves=solves)
        loss = lambda data, op, M, b: b @ jaxcg.cg(A := op.with_values(data), b, M=M.refresh(A), rtol=RTOL)[0]
        return jax.jit(jax.value_and_grad(loss))(A.data, op, M, b)

    def peer():
        def loss(data, indices, diagonal, b):
            matrix = BCOO((data, indices), shape=A.shape)
            return b @ jax.scipy.sparse.linalg.cg(matrix.__matmul__, b, tol=RTOL, M=lambda r: r / diagonal)[0]

        return jax.jit(jax.value_and_grad(loss))(A.data, np.stack(A.tocoo().coords, axis=1), A.diagonal(), b)

    return timed(peer if contender == "peer" else lambda: ours(contender))[1]


def first_gradient():
    contenders = {"`jax.scipy` with Jacobi": "peer", "`auto`": None, "`auto(solves=2)`": 2}
    run = lambda contender: in_a_new_process(
        "simulation.design_step", f"first_value_and_gradient({contender!r})"
    )
    seconds = np.median([list(map(run, contenders.values())) for _ in range(5)], axis=0)
    rows = [[name, own, own / seconds[0]] for name, own in zip(contenders, seconds, strict=True)]
    report("A first value and gradient", ["Solver", "Seconds, all in", "Over `jax.scipy`"], rows)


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
        in_a_new_process("simulation.design_step", f"stencil({shape})")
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


PARTS = {"systems": systems, "first_gradient": first_gradient, "stencils": stencils, "designs": designs}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
