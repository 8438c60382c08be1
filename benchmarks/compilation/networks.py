"""Linear solves inside a network, beside `jax.scipy` and Lineax: the first call, and a warm one.

    python -m benchmarks.compilation.networks

Both workloads run in float32 under `jit`. Each first call has a new process, and leaves out the imports.
"""

import functools
import statistics
import time

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optax

import jaxcg
import jaxcg.compat.jax
from examples import reconstruction

ROUNDS, TRAINING_STEPS = 3, 300
NATURAL_GRADIENT_STEPS, DAMPING = 20, 0.01
LINEAX_SCALE = 1024


def by_lineax(A, b, steps):
    """Lineax returns NaN if an eigenvalue is below about 200 ε times the size, so `A` is scaled up for it."""
    scaled = lambda v: optax.tree.scale(LINEAX_SCALE, v)
    like, tag = jax.eval_shape(lambda: b), lx.positive_semidefinite_tag
    operator = lx.FunctionLinearOperator(lambda v: scaled(A(v)), like, tag)
    return scaled(lx.linear_solve(operator, b, lx.CG(0.0, 0.0, max_steps=steps), throw=False).value)


# Each takes that many steps, and as many for a derivative, but for the last.
SOLVERS = {
    "`jax.scipy`": lambda A, b, steps: jax.scipy.sparse.linalg.cg(A, b, maxiter=steps)[0],
    "Lineax": by_lineax,
    "`unrolled_cg`": lambda A, b, steps: jaxcg.unrolled_cg(A, b, iterations=steps)[0],
    "The drop-in, with both caps": lambda A, b, steps: jaxcg.compat.jax.cg(
        A, b, maxiter=steps, derivative_maxiter=steps
    )[0],
    "`cg`, with `rtol` and both caps": lambda A, b, steps: jaxcg.cg(
        A, b, rtol=1e-5, maxiter=steps, derivative_maxiter=steps
    )[0],
    "`cg`, with `maxiter` alone": lambda A, b, steps: jaxcg.cg(A, b, maxiter=steps)[0],
}


def reconstruction_gradient(solver):
    """Return the network's loss and gradient as a jitted function, and its arguments."""
    solve, rng = functools.partial(SOLVERS[solver], steps=reconstruction.CG_STEPS), np.random.default_rng(0)
    run = jax.jit(jax.value_and_grad(functools.partial(reconstruction.loss, solve=solve)))
    return run, (reconstruction.initial_parameters(rng), reconstruction.draw(rng, 8))


def natural_gradient(solver):
    """Return the direction `(F + damping I)⁻¹ g` of a classifier with three layers, and its arguments."""
    rng, widths = np.random.default_rng(0), (64, 128, 128, 10)
    params = [
        (np.float32(rng.standard_normal((m, n)) / m**0.5), np.zeros(n, np.float32))
        for m, n in zip(widths, widths[1:], strict=False)
    ]

    def direction(params, inputs, labels):
        def logits(params):
            layer = inputs
            for weights, bias in params[:-1]:
                layer = jnp.tanh(layer @ weights + bias)
            return layer @ params[-1][0] + params[-1][1]

        loss = lambda z: optax.softmax_cross_entropy_with_integer_labels(z, labels).mean()
        z, J = jax.linearize(logits, params)
        slope, H = jax.linearize(jax.grad(loss), z)
        transposed = lambda w: jax.linear_transpose(J, params)(w)[0]
        fisher = lambda v: jax.tree.map(lambda a, b: a + DAMPING * b, transposed(H(J(v))), v)
        return SOLVERS[solver](fisher, transposed(slope), NATURAL_GRADIENT_STEPS)

    inputs, labels = np.float32(rng.standard_normal((256, widths[0]))), np.int32(rng.integers(0, 10, 256))
    return jax.jit(direction), (params, inputs, labels)


def first_call(workload, solver):
    run, args = workload(solver)
    args = jax.block_until_ready(jax.jit(lambda args: jax.tree.map(lambda a: a + 0, args))(args))
    start = time.perf_counter()
    jax.block_until_ready(run(*args))
    return time.perf_counter() - start


def loss_after_training(run, args):
    params = reconstruction.train(run, args[0], np.random.default_rng(1), TRAINING_STEPS)
    return float(
        np.mean([run(params, reconstruction.draw(np.random.default_rng(2 + k), 8))[0] for k in range(8)])
    )


def main():
    from benchmarks.harness import in_a_new_process, race, report

    def timings(workload):
        """Return the programs, their results, and a row of seconds and ratios for each solver."""
        programs = {solver: workload(solver) for solver in SOLVERS}
        calls = {
            name: functools.partial(run, *jax.device_put(args)) for name, (run, args) in programs.items()
        }
        results, warm = race(calls, repeats=25)
        cold = lambda solver: in_a_new_process(
            "compilation.networks", f"first_call({workload.__name__}, {solver!r})"
        )
        rounds = [{solver: cold(solver) for solver in SOLVERS} for _ in range(ROUNDS)]
        first = {solver: statistics.median(times[solver] for times in rounds) for solver in SOLVERS}
        peer = next(iter(SOLVERS))
        rows = [[s, first[s], first[s] / first[peer], 1e3 * warm[s], warm[s] / warm[peer]] for s in SOLVERS]
        return programs, results, rows

    header = ["Solver", "First call, s", "Over `jax.scipy`", "Warm, ms", "Over `jax.scipy`"]
    with jax.enable_x64(False):
        programs, results, rows = timings(reconstruction_gradient)
        values = [value for value, _ in results.values()]
        np.testing.assert_allclose(values, values[0], rtol=1e-3)
        rows = [[*row, loss_after_training(*programs[row[0]])] for row in rows]
        report("A reconstruction network", [*header, "Error after training"], rows)

        _, results, rows = timings(natural_gradient)
        expected, *others = (optax.tree.norm(direction) for direction in results.values())
        np.testing.assert_allclose(others, expected, rtol=2e-2)
        report("A natural-gradient step", header, rows)


if __name__ == "__main__":
    main()
