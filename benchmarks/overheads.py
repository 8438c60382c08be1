"""What jaxcg costs besides its iterations: `python -m benchmarks.overheads`."""

import os
import statistics
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import systems
from benchmarks.harness import peak_gigabytes, race, report


def importing():
    script = "import time, jax; start = time.perf_counter(); import jaxcg; print(time.perf_counter() - start)"
    # An installed package has its bytecode compiled. Here the first run does that.
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        command = [sys.executable, "-c", script]
        runs = [float(subprocess.check_output(command, env=environment)) for _ in range(6)][1:]
    return [["`import jaxcg` after `import jax`", f"{statistics.median(runs):.2f} s"]]


def eager_calls(calls=200):
    A, b = jnp.asarray(systems.poisson(4, 4).toarray()), jnp.arange(16.0)
    repeated = lambda solve: lambda: [solve().block_until_ready() for _ in range(calls)]
    contenders = {
        "An eager `cg` on a 16 × 16 array": lambda: jaxcg.cg(A, b)[0],
        "The same, given as a new lambda each time": lambda: jaxcg.cg(lambda v: A @ v, b)[0],
    }
    _, seconds = race({name: repeated(solve) for name, solve in contenders.items()})
    return [[name, f"{1e6 * s / calls:.0f} µs"] for name, s in seconds.items()]


def identity_rows():
    """The adjoint of this operator is not symmetric, so its gradient runs BiCGStab."""
    inside = np.pad(np.ones((94, 94), bool), 1)
    b, weights = jnp.asarray(np.random.default_rng(0).standard_normal((2, 96, 96)))
    A = lambda u: jnp.where(inside, systems.laplacian(u), u)
    loss = lambda b: jnp.sum(weights * jaxcg.cg(A, inside * b)[0])
    solve, gradient = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    _, seconds = race({"solve": lambda: solve(b), "gradient": lambda: gradient(b)}, repeats=25)
    ratio = seconds["gradient"] / seconds["solve"]
    return [["A value and gradient with identity rows for the boundary, 96² grid", f"{ratio:.1f} solves"]]


def memory_growth(calls=1000):
    """Each call gets a new function or matrix, which holds 320 kB or more."""
    A, b = systems.poisson(200, 200), np.ones(200**2)
    solves = {
        "`cg` on a new SciPy matrix": lambda c: jaxcg.cg(c * A, b, M="jacobi", maxiter=5),
        "`cg` on a new lambda": lambda c: jaxcg.cg(lambda v, d=c * b: d * v, b),
        "`minimize` on a new lambda": lambda c: jaxcg.minimize(lambda x, d=c * b: jnp.sum((x - d) ** 2), b),
    }

    def peak_after(solve, count):
        for c in np.linspace(1, 2, count):
            jax.block_until_ready(solve(c))
        return peak_gigabytes()

    rows = []
    for name, solve in solves.items():
        before = peak_after(solve, 100)
        growth = peak_after(solve, calls) - before
        rows.append([f"Growth of the peak memory in {calls:,} calls of {name}", f"{1e3 * growth:.1f} MB"])
    return rows


def gradient_memory():
    A = systems.poisson(512, 512)
    op, b, rows = jaxcg.as_operator(A), np.ones(A.shape[0]), []
    for maxiter in (100, 10_000):
        loss = lambda data, op, b, k=maxiter: jaxcg.cg(op.with_values(data), b, rtol=0.0, maxiter=k)[0] @ b
        memory = jax.jit(jax.grad(loss)).lower(A.data, op, b).compile().memory_analysis().temp_size_in_bytes
        rows.append(
            [
                f"Work space of a gradient in the entries, 512² grid, {maxiter:,} iterations",
                f"{memory / 1e6:.1f} MB",
            ]
        )
    return rows


if __name__ == "__main__":
    parts = importing, eager_calls, identity_rows, memory_growth, gradient_memory
    report("Overheads", ["what", "cost"], [row for part in parts for row in part()])
