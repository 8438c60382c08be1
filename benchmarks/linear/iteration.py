"""The time of an iteration beside `jax.scipy`, SciPy and Lineax.

python -m benchmarks.linear.iteration [matrices] [grids] [advection] [bandwidth]
"""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jaxcg
from benchmarks import systems
from benchmarks.harness import race, report, report_ratios

RTOL = 1e-8
# On long vectors SciPy's BLAS starts threads, which spin this long on the cores that the next solver needs.
SPINNING = 0.12


@jax.jit
def ours(A, M, b, rtol, maxiter):
    return jaxcg.cg(A, b, M=M, rtol=rtol, maxiter=maxiter)


@jax.jit
def jax_scipy(A, weights, b, rtol, maxiter):
    apply = A if callable(A) else lambda v: A @ v
    M = None if weights is None else lambda v: weights * v
    return jax.scipy.sparse.linalg.cg(apply, b, M=M, tol=rtol, maxiter=maxiter)[0]


def scipy_cg(A, weights, b, rtol, maxiter, callback=None):
    M = scipy.sparse.linalg.LinearOperator(A.shape, lambda v: weights * v, dtype=A.dtype)
    return scipy.sparse.linalg.cg(A, b, M=M, rtol=rtol, maxiter=maxiter, callback=callback)[0]


def compare(A, iterations=None):
    """Return our iterations, and the µs per iteration of jaxcg, `jax.scipy` and SciPy, all with Jacobi.

    Each is a whole solve divided by its iterations: to `RTOL`, or else of exactly `iterations` steps.
    """
    b, weights = systems.right_hand_side(A), 1 / A.diagonal().real
    limits = (RTOL, 10 * len(b)) if iterations is None else (0.0, iterations)
    op = jaxcg.as_operator(A)
    mine = jax.device_put((op, jaxcg.preconditioners.jacobi(op), b, *limits))
    theirs = jax.device_put((BCOO.from_scipy_sparse(A), weights, b, *limits))
    solvers = {
        "jaxcg": lambda: ours(*mine)[0],
        "jax.scipy": lambda: jax_scipy(*theirs),
        "SciPy": lambda: scipy_cg(A, weights, b, *limits),
    }
    results, seconds = race(solvers | {"pause": lambda: time.sleep(SPINNING * (len(b) > 10_000))})
    del results["pause"], seconds["pause"]
    _, info = ours(*mine)
    # `jax.scipy` reports no count. Its recurrence and test are SciPy's, so its count is, but for rounding.
    steps = []
    scipy_cg(A, weights, b, *limits, callback=lambda x: steps.append(1))
    bound = RTOL if iterations is None else 1.01 * systems.relative_residual(A, results["SciPy"], b)
    for name, x in results.items():
        if not systems.relative_residual(A, x, b) <= bound:
            raise SystemExit(f"{name} missed the residual {bound:.3g}.")
    counts = int(info.iterations), len(steps), len(steps)
    return counts[0], *(1e6 * s / count for s, count in zip(seconds.values(), counts, strict=True))


def layout(A):
    op = jaxcg.as_operator(A)
    offsets, height, width, chunk, _ = op.structure.layout.design
    shape = lambda width: width if height == 1 else f"{height}×{width}"
    parts = f"{len(offsets)} diag.", f"width {shape(width)}", f"chunks {shape(chunk)}"
    return ", ".join(part for part, stored in zip(parts, op.stored, strict=True) if stored.size)


def matrices():
    rows = []
    for name in systems.matrix_names():
        A = systems.matrix(name)
        count, mine, peer, host = compare(A)
        rows.append([name, A.shape[0], A.nnz, layout(A), count, mine, peer, host, peer / mine, host / mine])
    if not rows:
        return print(systems.NO_DATA)
    header = ["matrix", "n", "entries", "layout", "iterations", "jaxcg µs", "jax.scipy µs", "SciPy µs"]
    report("Iteration on the SuiteSparse matrices", [*header, "× jax.scipy", "× SciPy"], rows)
    ratios = [[row[0], *row[-2:]] for row in rows]
    report_ratios("Speed-up of an iteration", ["Speed-up over", "`jax.scipy`", "SciPy"], ratios)


def stencil(u):
    padded = jnp.pad(u, 1)
    return 4 * u - padded[:-2, 1:-1] - padded[2:, 1:-1] - padded[1:-1, :-2] - padded[1:-1, 2:]


def stencil_by_shifts(u):
    """The same, without the copy: XLA stores a padded array only if it has several readers."""
    up, down = jnp.pad(u[1:], ((0, 1), (0, 0))), jnp.pad(u[:-1], ((1, 0), (0, 0)))
    left, right = jnp.pad(u[:, 1:], ((0, 0), (0, 1))), jnp.pad(u[:, :-1], ((0, 0), (1, 0)))
    return 4 * u - up - down - left - right


def grids():
    count, mine, peer, host = compare(systems.poisson(512, 512), iterations=100)
    rows = [["Poisson 512², SciPy matrix", count, mine, peer, host, peer / mine, host / mine]]
    rng = np.random.default_rng(0)
    factor = rng.standard_normal((2000, 2000))
    for name, A, b in [
        ("Poisson 128², stencil function", jax.tree_util.Partial(stencil), rng.standard_normal((128, 128))),
        ("Poisson 512², stencil function", jax.tree_util.Partial(stencil), rng.standard_normal((512, 512))),
        ("dense, n = 2,000", factor @ factor.T / 2000 + 0.01 * np.eye(2000), rng.standard_normal(2000)),
    ]:
        weights = np.full(b.shape, 0.25) if callable(A) else 1 / np.diag(A)
        M = jaxcg.preconditioners.jacobi(diagonal=1 / weights)
        A, weights, *problem = jax.device_put((A, weights, b, 0.0, count))
        solvers = {"jaxcg": lambda: ours(A, M, *problem)[0], "peer": lambda: jax_scipy(A, weights, *problem)}  # noqa: B023
        results, seconds = race(solvers)
        np.testing.assert_allclose(*results.values(), atol=1e-6 * np.abs(results["peer"]).max())
        mine, peer = (1e6 * s / count for s in seconds.values())
        rows.append([name, count, mine, peer, "", peer / mine, ""])
    header = ["system", "iterations", "jaxcg µs", "jax.scipy µs", "SciPy µs", "× jax.scipy", "× SciPy"]
    report("Iteration on grids and dense matrices", header, rows)


def upwind(u):
    """Diffusion, and advection along the first axis at a cell Péclet number of 0.3."""
    return stencil_by_shifts(u) + 0.3 * (u - jnp.pad(u[:-1], ((1, 0), (0, 0))))


def _general_solvers(iterations, restart=30):
    """For each method, our solver and the peers'. Each takes exactly this many iterations."""
    import lineax

    def by_lineax(solver):
        operator = lambda b: lineax.FunctionLinearOperator(upwind, jax.eval_shape(lambda: b))
        return lambda b: lineax.linear_solve(operator(b), b, solver, throw=False).value

    peers, cycles = jax.scipy.sparse.linalg, iterations // restart
    return {
        "BiCGStab": (
            lambda b: jaxcg.bicgstab(upwind, b, rtol=0.0, maxiter=iterations)[0],
            lambda b: peers.bicgstab(upwind, b, tol=0.0, maxiter=iterations)[0],
            by_lineax(lineax.BiCGStab(0.0, 0.0, max_steps=iterations)),
        ),
        f"GMRES({restart})": (
            lambda b: jaxcg.gmres(upwind, b, rtol=0.0, restart=restart, maxiter=iterations)[0],
            lambda b: peers.gmres(upwind, b, tol=0.0, restart=restart, maxiter=cycles)[0],
            # Its first step only computes the residual.
            by_lineax(lineax.GMRES(0.0, 0.0, max_steps=cycles + 1, restart=restart)),
        ),
    }


def advection(iterations=60):
    rows = []
    for method, solvers in _general_solvers(iterations).items():
        for side in 64, 128, 512:
            b = jnp.asarray(np.random.default_rng(0).standard_normal((side, side)))
            results, seconds = race(
                {k: functools.partial(jax.jit(solve), b) for k, solve in enumerate(solvers)}
            )
            # Rounding moves the residual of BiCGStab by an order of magnitude.
            residuals = [float(jnp.linalg.norm(b - upwind(x))) for x in results.values()]
            if not max(residuals) <= (100 if method == "BiCGStab" else 1.01) * min(residuals):
                raise SystemExit(f"The solvers did unlike work: their residuals are {residuals}.")
            mine, *peers = (1e6 * s / iterations for s in seconds.values())
            rows.append([method, f"{side}²", mine, *(peer / mine for peer in peers)])
    report("Iteration without symmetry", ["method", "grid", "jaxcg µs", "× `jax.scipy`", "× Lineax"], rows)


def _large_systems():
    """Yield systems that no cache holds: a name, the operator and the shape of `b`."""
    yield "stencil function with one padded copy, 4096²", jax.tree_util.Partial(stencil), (4096, 4096)
    yield "stencil function with four shifts, 4096²", jax.tree_util.Partial(stencil_by_shifts), (4096, 4096)
    A, rng = systems.poisson(3000, 3000), np.random.default_rng(0)
    yield "SciPy matrix of the same stencil, 3000²", jaxcg.as_operator(A), A.shape[:1]
    order = np.argsort(np.arange(A.shape[0]) + rng.uniform(0, 64, A.shape[0]))
    yield (
        "the same, renumbered at random within 64 places",
        jaxcg.as_operator(A[order][:, order]),
        A.shape[:1],
    )
    steps = np.arange(1.0, 8001)
    yield "dense, n = 8,000", jaxcg.as_operator(np.minimum.outer(steps, steps)), steps.shape


def bandwidth(fewest=20, iterations=60):
    """Compare an iteration with the speed of `a + s * b`, in place and in a loop as CG is."""
    rng = np.random.default_rng(0)
    long = jnp.asarray(rng.standard_normal(4096**2))
    triads = jax.jit(lambda b, count: jax.lax.fori_loop(0, count, lambda k, a: a + 1e-3 * k * b, b))
    rows = []
    for name, A, shape in _large_systems():
        b = jnp.asarray(rng.standard_normal(shape))
        solve = functools.partial(ours, A, None, b, 0.0)
        runs = {"triad": (functools.partial(triads, long), 2 * iterations), "solve": (solve, iterations)}
        # The difference between two runs leaves out allocation and set-up. Beside a run of one iteration,
        # those would not cancel: their cost varies by that of several iterations.
        _, seconds = race(
            {
                (k, n): functools.partial(f, n)
                for k, (f, count) in runs.items()
                for n in (fewest, fewest + count)
            }
        )
        triad, step = (
            (seconds[k, fewest + count] - seconds[k, fewest]) / count for k, (_, count) in runs.items()
        )
        speed = 3 * long.nbytes / triad
        stored = 0 if isinstance(A, jax.tree_util.Partial) else _bytes_read(A)
        # The six operations of an iteration move 14 vectors. Fused as far as the two inner products allow,
        # which XLA's CPU compiler cannot do, they would move 10.
        shares = ((stored + passes * b.nbytes) / speed / step for passes in (14, 10))
        rows.append([name, speed / 1e9, 1e3 * step, *shares])
    header = ["system", "a + s b, GB/s", "iteration ms", "of the limit, 14 vectors", "10 vectors"]
    report("Bandwidth", header, rows)


def _bytes_read(op):
    """Return the size of the arrays that a product reads: `jit` drops the arguments that it does not."""
    v = jax.ShapeDtypeStruct(op.shape[1:], float)
    used = jax.jit(lambda op, v: op @ v).lower(op, v).compile().memory_analysis()
    return used.argument_size_in_bytes - 8 * v.size


if __name__ == "__main__":
    parts = {"matrices": matrices, "grids": grids, "advection": advection, "bandwidth": bandwidth}
    for part in sys.argv[1:] or parts:
        parts[part]()
