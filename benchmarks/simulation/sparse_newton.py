"""`M="auto"` in Newton's method: `python -m benchmarks.simulation.sparse_newton [solves] [growth]`.

The problems come with the reference data. Each measurement runs in a process of its own.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg as sla

import jaxcg
from benchmarks.harness import geometric_mean, in_a_new_process, race, report, timed
from benchmarks.systems import NO_DATA, TOOLS, reference_tool

# The arguments of each problem, and those for ten times the unknowns.
SIZES = {
    "membrane": ((200,), (632,)),
    "rubber_beam": ((140, 36), (443, 114)),
    "pose_graph": ((2000,), (20000,)),
}


def problem(name, size):
    return getattr(reference_tool("sparse_problems"), name)(*size)


def solver(name):
    if name == "pose_graph":
        return jaxcg.least_squares
    return lambda *args, **options: jaxcg.minimize(*args, method="newton-cg", **options)


def with_auto(name, size):
    """Return the seconds of the first call and of a later one, the products in a step, and the value."""
    fun, x0 = problem(name, size)
    run = lambda: solver(name)(fun, x0, M="auto")[1]
    info, first = timed(run)
    assert info.converged
    return (
        first,
        race({name: run}, 3)[1][name],
        float(info.hvp_evaluations / info.iterations),
        float(info.value),
    )


def without_M(name, size):
    fun, x0 = problem(name, size)
    run = jax.jit(lambda x0: solver(name)(fun, x0)[1]).lower(x0).compile()
    info, seconds = timed(lambda: run(x0))
    return seconds, bool(info.converged)


def with_gradient(name, size):
    """Return the seconds for the set-up, the compilation, the solve and a gradient in a small load."""
    fun, x0 = problem(name, size)
    loaded = lambda x, load: fun(x) + (load if name == "pose_graph" else load * jnp.mean(x))
    return timed(
        lambda: jax.grad(lambda load: jnp.sum(solver(name)(loaded, x0, (load,), M="auto")[0] ** 2))(0.0)
    )[1]


def derivative(name, fun, x):
    return jaxcg.jacobian(fun, x) if name == "pose_graph" else jaxcg.hessian(fun, x)


def pattern(name, size):
    """Return the seconds to find the pattern and to colour it, with their compilation."""
    from jaxcg.operators.probing.colouring import Colouring

    fun, x0 = problem(name, size)
    A, start = (
        derivative(name, fun, x0 + 1e-5 * np.random.default_rng(0).random(x0.shape)),
        time.perf_counter(),
    )
    Colouring.of(jaxcg.sparsity(A), hermitian=name != "pose_graph")
    return time.perf_counter() - start


def with_lu(name, size):
    """Time Newton or Gauss-Newton with SuperLU, given the pattern, until the step is 1e-9 of `x`.

    The entries come from our own colouring, compiled. A step of Newton's is halved until the energy falls.
    """
    (fun, x0), is_fit = problem(name, size), name == "pose_graph"
    found = jaxcg.sparsity(derivative(name, fun, x0 + 1e-5 * np.random.default_rng(0).random(x0.shape)))
    entries = jax.jit(lambda x: jaxcg.as_operator(derivative(name, fun, x), sparsity=found).values())
    value, vector = (
        jax.jit((lambda x: jnp.sum(fun(x) ** 2) / 2) if is_fit else fun),
        jax.jit(fun if is_fit else jax.grad(fun)),
    )
    options = dict(permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def run():
        x = np.asarray(x0)
        for _ in range(100):
            A, b = (
                type(found)((np.asarray(entries(x)), found.indices, found.indptr), found.shape),
                np.ravel(vector(x)),
            )
            A, b = (A.T @ A, A.T @ b) if is_fit else (A, b)
            step = sla.splu(A.tocsc(), **options).solve(b).reshape(x.shape)
            if abs(step).max() <= 1e-9 * abs(x).max():
                break
            while not is_fit and not value(x - step) <= value(x) + 1e-14 * abs(value(x)):
                step /= 2
            x = x - step
        return value(x)

    values, seconds = race({name: run}, 3)
    return seconds[name], float(values[name])


def measured(function, name, size):
    return in_a_new_process("simulation.sparse_newton", f"{function.__name__}({name!r}, {size})")


def solves():
    rows = []
    for name, (size, _) in SIZES.items():
        (first, warm, _, value), (plain, converged) = (
            measured(with_auto, name, size),
            measured(without_M, name, size),
        )
        lu, its_value = measured(with_lu, name, size)
        assert abs(its_value - value) <= 1e-8 * abs(value)
        label = name if converged else f"{name} (fails without `M`)"
        rows.append([label, warm, plain / warm, lu / warm, first, measured(with_gradient, name, size)])
    rows.append(["Geometric mean", "", *(geometric_mean(row[k] for row in rows) for k in (2, 3)), "", ""])
    header = [
        "Problem",
        "Warm s",
        "Speed-up over no `M`",
        "Over SciPy's LU",
        "First call s",
        "With a gradient s",
    ]
    report("Sparse Newton", header, rows)


def growth():
    rows = []
    for name, sizes in SIZES.items():
        for size in sizes:
            first, warm, products, _ = measured(with_auto, name, size)
            rows.append(
                [
                    name,
                    f"{problem(name, size)[1].size:,}",
                    products,
                    measured(pattern, name, size),
                    warm,
                    first,
                ]
            )
    header = ["Problem", "Unknowns", "Products in a step", "Pattern and colours s", "Warm s", "First call s"]
    report("Sparse Newton at ten times the size", header, rows)


if __name__ == "__main__":
    for part in solves, growth:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part() if TOOLS.is_dir() else print(NO_DATA)
