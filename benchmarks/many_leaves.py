"""Tracing and compiling for a pytree of many leaves, over the same for one flat vector.

    python -m benchmarks.many_leaves

The function is the same on both sides: the loss of a network whose layers have a matrix and a bias each. For
the flat vector it first splits that into the leaves. Each figure comes from a new process, in float32.
"""

import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxcg

DATA = np.float32(np.random.default_rng(0).standard_normal((32, 6)))


def network(leaves):
    rng = np.random.default_rng(0)
    layer = lambda: {"w": np.float32(rng.normal(size=(6, 6)) / 6), "b": np.zeros(6, np.float32)}
    return [layer() for _ in range(leaves // 2)]


def misfit(layers):
    h = DATA
    for layer in layers:
        h = h + jnp.tanh(h @ layer["w"] + layer["b"][None])
    return h - np.sin(DATA)


def by_optax(optimiser):
    def update(residual, x):
        loss = lambda x: jnp.sum(residual(x) ** 2)
        value, grad = jax.value_and_grad(loss)(x)
        return optimiser.update(grad, optimiser.init(x), x, value=value, grad=grad, value_fn=loss)

    return update


def by_cg(residual, x):
    """A damped Gauss-Newton step."""
    r, J = jax.linearize(residual, x)
    adjoint = lambda w: jax.linear_transpose(J, x)(w)[0]
    return jaxcg.cg(lambda v: jax.tree.map(jnp.add, adjoint(J(v)), v), adjoint(r))


CALLS = {
    "minimize": lambda residual, x: jaxcg.minimize(lambda x: jnp.sum(residual(x) ** 2), x),
    "least_squares": jaxcg.least_squares,
    "cg": by_cg,
    "optax.nonlinear_cg": by_optax(jaxcg.optax.nonlinear_cg()),
    "optax.newton_cg": by_optax(jaxcg.optax.newton_cg()),
    "optax.hessian_free": by_optax(jaxcg.optax.hessian_free()),
}
SIZES = [*((name, 30) for name in CALLS), ("minimize", 300)]


def measure(name, leaves, flat):
    """Return the seconds, and the gigabytes that the process took at most."""
    x, unravel = ravel_pytree(network(leaves)) if flat else (network(leaves), lambda x: x)
    jax.jit(jnp.negative)(DATA)
    start = time.perf_counter()
    jax.jit(lambda x: CALLS[name](lambda x: misfit(unravel(x)), x)).lower(x).compile()
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main():
    from benchmarks.harness import in_a_new_process, report

    rows = []
    for name, leaves in SIZES:
        (seconds, memory), (flat_seconds, _) = (
            in_a_new_process("many_leaves", f"measure({name!r}, {leaves}, {flat})") for flat in (False, True)
        )
        rows.append(
            [f"`{name}`", leaves, f"{seconds:.1f} / {flat_seconds:.1f}", seconds / flat_seconds, memory]
        )
    report("Many leaves", ["Call", "Leaves", "Seconds, leaves / flat", "Ratio", "GB"], rows)


if __name__ == "__main__":
    main()
