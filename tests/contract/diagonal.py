"""A problem for any solver: find `b / d`, for pytrees `d > 0` and `b`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from tests.contract.solvers import DISTINCT, SOLVERS, misfit, tree_map


def problem(dtype=np.float64, complex_leaf=False):
    """Return `d` and `b`. The first axes divide by eight, for sharding."""
    rng, shapes = np.random.default_rng(0), {"u": (8,), "v": (8, 2)}
    d = {k: (1.0 + rng.integers(DISTINCT, size=s)).astype(dtype) for k, s in shapes.items()}
    b = {k: rng.standard_normal(s).astype(dtype) for k, s in shapes.items()}
    if complex_leaf:
        b["v"] = b["v"] + 1j * b["v"][::-1]
    return jax.device_put((d, b))


def times(d):
    return lambda v: tree_map(lambda a, u: a.astype(u.dtype) * u, d, v)


def solve(name, d, b, **options):
    return SOLVERS[name].solve(times(d), b, **options)


def answer(d, b):
    return tree_map(lambda u, a: np.asarray(u) / np.asarray(a), b, d)


def cubes(name, b, **options):
    """Return `t ↦ Σ Re(x)³` for the operator `t d`, which is a constant over `t³`."""

    def loss(t, d):
        x, _ = solve(name, tree_map(lambda a: t.astype(a.dtype) * a, d), b, **options)
        return sum(jnp.sum(a.real**3) for a in jax.tree.leaves(x))

    return loss


def sum_of_cubes(d, b):
    return sum(np.sum(a.real**3) for a in jax.tree.leaves(answer(d, b)))


def first_update(name, d, b):
    """Return the first step of an optax transform on the same problem, from `b`."""
    loss = lambda x: sum(jnp.sum(r**2) for r in jax.tree.leaves(misfit(times(d), b)(x)))
    optimiser, (value, grad) = getattr(jaxcg.optax, name)(), jax.value_and_grad(loss)(b)
    return optimiser.update(grad, optimiser.init(b), b, value=value, grad=grad, value_fn=loss)[0]
