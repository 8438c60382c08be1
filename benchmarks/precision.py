"""Low and mixed precision, and one reduction.

python -m benchmarks.precision [mixed matrices]
"""

import sys

import jax
import numpy as np
import scipy.sparse as sp

import jaxcg
from benchmarks import systems
from benchmarks.harness import race, report, report_ratios

EPSILON = np.finfo(float).eps


def mixed():
    A = systems.poisson(144, 144, 144)
    b = systems.right_hand_side(A)
    given = jaxcg.as_operator(A), jax.device_put(b)
    solve = jax.jit(lambda op, b, dtype: jaxcg.cg(op, b, rtol=1e-10, working_dtype=dtype), static_argnums=2)
    results, seconds = race(
        {"float64": lambda: solve(*given, None), "float32": lambda: solve(*given, np.float32)}
    )
    rows = [
        [
            name,
            int(info.iterations),
            systems.relative_residual(A, x, b),
            seconds[name],
            seconds["float64"] / seconds[name],
        ]
        for name, (x, info) in results.items()
    ]
    assert all(row[2] <= 1e-10 for row in rows)
    report("Mixed precision", ["iterations in", "iterations", "true residual", "seconds", "speed-up"], rows)


def best_of_scipy(A, b, M, maxiter):
    """The least true residual over all iterates of SciPy's float32 CG."""
    best, wide, since = [1.0], A.astype(np.result_type(A.dtype, float)), [0]

    def watch(x):
        residual = systems.relative_residual(wide, x, b)
        since[0] = 0 if residual < best[0] else since[0] + 1
        best[0] = np.fmin(best[0], residual)
        if since[0] > 2000:
            raise StopIteration

    try:
        with np.errstate(all="ignore"):
            sp.linalg.cg(A, b, rtol=1e-12, M=M, maxiter=maxiter, callback=watch)
    except StopIteration:
        pass
    return float(best[0])


def float32():
    rows = []
    for name in systems.matrix_names():
        A = systems.matrix(name)
        A = A.astype(np.complex64 if np.iscomplexobj(A) else np.float32)
        b, wide = systems.right_hand_side(A).astype(A.dtype), A.astype(np.result_type(A.dtype, float))
        x, info = jaxcg.cg(A, b, rtol=1e-8, M="jacobi")
        ours = systems.relative_residual(wide, x, b)
        theirs = best_of_scipy(A, b, sp.diags_array(1 / A.diagonal()), 10 * len(b))
        rows.append(
            [name, jaxcg.Status(int(info.status)).name, int(info.iterations), ours, theirs, ours / theirs]
        )
    report("Float32", ["matrix", "status", "iterations", "true residual", "SciPy's best", "ratio"], rows)
    return [[row[3], row[5]] for row in rows]


def single_reduction():
    rows = []
    for name in systems.matrix_names():
        A = systems.matrix(name)
        b, row = systems.right_hand_side(A), [name]
        for flag in (False, True):
            solve = lambda rtol, A=A, b=b, flag=flag: jaxcg.cg(
                A, b, rtol=rtol, M="jacobi", single_reduction=flag
            )
            row += [int(solve(1e-8)[1].iterations), systems.relative_residual(A, solve(0.0)[0], b)]
        rows.append(row)
    report(
        "One reduction",
        ["matrix", "iterations", "best residual", "iterations, one", "best residual, one"],
        rows,
    )
    return [[k1 / k, max(r1, EPSILON) / max(r, EPSILON)] for _, k, r, k1, r1 in rows]


def matrices():
    if not (names := systems.matrix_names()):
        return print(systems.NO_DATA)
    rows = [[name, *a, *b] for name, a, b in zip(names, float32(), single_reduction(), strict=True)]
    in_float32 = ["Float32: true residual", "The same over the best of SciPy's iterates"]
    with_one = ["One reduction: iterations over the default's", "Its least residual over the default's"]
    report_ratios("Precision", ["Figure", *in_float32, *with_one], rows)


if __name__ == "__main__":
    parts = {"mixed": mixed, "matrices": matrices}
    for part in sys.argv[1:] or parts:
        parts[part]()
