"""The first call in a new process, with tracing and compilation, beside the JAX peer's.

    python -m benchmarks.compilation.first_call

Imports, and a first small program that starts the compiler, are left out on both sides. It runs in float32,
with the default options.
"""

import functools
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxcg
from benchmarks.compilation import program_size
from benchmarks.systems import laplacian

ROUNDS = 5
B = np.float32(np.random.default_rng(0).standard_normal((64, 64)))
T = np.linspace(0, 4, 50, dtype=np.float32)


def rosenbrock(x, _=None):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def misfit(p, _=None):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - (2 * np.exp(-1.3 * T) + 0.5)


def slope(cg):
    loss = lambda t, b: jnp.sum(cg(lambda u: laplacian(u) + t * u, b)[0] ** 2)
    return jax.grad(loss)


# For each call the peer's name, our function and the peer's, and the arguments.
CALLS = {
    "`cg` on a function": (
        "`jax.scipy`",
        lambda b: jaxcg.cg(laplacian, b)[0],
        lambda b: jax.scipy.sparse.linalg.cg(laplacian, b)[0],
        [B],
    ),
    "Its gradient, under `jit`": (
        "`jax.scipy`",
        jax.jit(slope(jaxcg.cg)),
        jax.jit(slope(jax.scipy.sparse.linalg.cg)),
        [np.float32(0.1), B],
    ),
    "`minimize`": (
        "Optimistix's L-BFGS",
        lambda x: jaxcg.minimize(rosenbrock, x)[0],
        lambda x: optimistix.minimise(rosenbrock, optimistix.LBFGS(1e-5, 1e-5), x, max_steps=10_000).value,
        [np.zeros(10, np.float32)],
    ),
    "`least_squares`": (
        "Optimistix's Levenberg-Marquardt",
        lambda p: jaxcg.least_squares(misfit, p)[0],
        lambda p: optimistix.least_squares(misfit, optimistix.LevenbergMarquardt(1e-5, 1e-5), p).value,
        [np.ones(3, np.float32)],
    ),
}
# These are not the default calls, and stay out of the mean.
LIGHTER_CALLS = {
    "`cg` with an explicit `rtol`": (
        "`jax.scipy`",
        lambda b: jaxcg.cg(laplacian, b, rtol=1e-4)[0],
        lambda b: jax.scipy.sparse.linalg.cg(laplacian, b, tol=1e-4)[0],
        [B],
    ),
    "The gradient of six steps of `unrolled_cg`, under `jit`": (
        "`jax.scipy`",
        jax.jit(slope(functools.partial(jaxcg.unrolled_cg, iterations=6))),
        jax.jit(slope(functools.partial(jax.scipy.sparse.linalg.cg, maxiter=6))),
        # With this shift six steps are nearly exact, so that the two gradients can be compared.
        [np.float32(4), B],
    ),
}


def measure(name, side):
    args = jax.block_until_ready(
        jax.jit(lambda args: [a + 0 for a in args])((CALLS | LIGHTER_CALLS)[name][3])
    )
    start = time.perf_counter()
    result = jax.block_until_ready((CALLS | LIGHTER_CALLS)[name][side](*args))
    return time.perf_counter() - start, np.ravel(result).tolist()


def sizes(name):
    """Count the kernels of the two programs."""
    _, *sides, args = (CALLS | LIGHTER_CALLS)[name]
    return [program_size.size(fun, args)[-1] for fun in sides]


def main():
    from benchmarks.harness import geometric_mean, in_a_new_process, report

    rows, apart = [], functools.partial(in_a_new_process, "compilation.first_call")
    for name, (peer, *_) in (CALLS | LIGHTER_CALLS).items():
        rounds = [[apart(f"measure({name!r}, {side})") for side in (1, 2)] for _ in range(ROUNDS)]
        answer, peers_answer = (np.array(result) for _, result in rounds[0])
        assert np.linalg.norm(answer - peers_answer) <= 1e-2 * np.linalg.norm(answer), name
        ours, theirs = (statistics.median(s for s, _ in runs) for runs in zip(*rounds, strict=True))
        times = ours, theirs, ours / theirs
        rows.append([name, peer, *times, *apart(f"sizes({name!r})")])
    mean = geometric_mean(row[4] for row in rows[: len(CALLS)])
    rows.insert(len(CALLS), ["geometric mean", "", "", "", mean, "", ""])
    report("The first call", ["Call", "Peer", "jaxcg s", "Peer s", "Ratio", "Kernels: jaxcg", "Peer"], rows)


if __name__ == "__main__":
    main()
