"""The table of solvers. An entry here inherits every test of the five promises.

Each is `solve(d, b, **options)`, and finds `b / d` for pytrees `d > 0` and `b` in its own way.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

tree_map = jax.tree.map


def times(d):
    return lambda v: tree_map(lambda a, u: a.astype(u.dtype) * u, d, v)


def cg(d, b, **options):
    return jaxcg.cg(times(d), b, **options)


def recycling_cg(d, b, **options):
    return jaxcg.cg(times(d), b, deflate=jaxcg.Recycler.empty(b, 2), spectrum=True, **options)


def block_cg(d, b, **options):
    X, info = jaxcg.block_cg(
        times(d), tree_map(lambda u, v: jnp.stack([u, v], -1), b, times(d)(b)), **options
    )
    return tree_map(lambda a: a[..., 0], X), info


def multishift_cg(d, b, **options):
    X, info = jaxcg.multishift_cg(times(d), b, np.float32([1, 0]), **options)
    return tree_map(lambda a: a[1], X), info


def conjugate_directions(d, b, maxiter=None, **options):
    """`b` lies in the span of its first Krylov vectors, since `d` has few distinct entries."""
    krylov = [jax.lax.stop_gradient(b)]
    while len(krylov) < (maxiter if isinstance(maxiter, int) else DISTINCT):
        krylov.append(times(jax.lax.stop_gradient(d))(krylov[-1]))
    directions = jaxcg.linear.make_conjugate(times(d), krylov, axis_name=options.get("axis_name"))
    return jaxcg.conjugate_directions(times(d), b, directions, **options)


def steihaug_cg(d, b, **options):
    return jaxcg.steihaug_cg(times(d), tree_map(jnp.negative, b), jnp.inf, **options)


def minres(d, b, **options):
    """One leaf has its signs turned, so that the system is indefinite."""
    turned = lambda v: v | {"u": -v["u"]} if isinstance(v, dict) and "u" in v else v
    return jaxcg.minres(times(turned(d)), turned(b), **options)


def cgls(d, b, **options):
    return jaxcg.cgls(times(d), b, tree_map(jnp.zeros_like, b), **options)


def misfit(d, b):
    return lambda x: tree_map(jnp.subtract, times(d)(x), b)


def least_squares(d, b, **options):
    return jaxcg.least_squares(misfit(d, b), tree_map(jnp.zeros_like, b), **options)


def minimize(method, d, b, **options):
    def fun(x):
        squares = [jnp.sum(r.real**2 + r.imag**2) for r in jax.tree.leaves(misfit(d, b)(x))]
        return sum(square.astype(squares[0].dtype) for square in squares)

    return jaxcg.minimize(fun, tree_map(jnp.zeros_like, b), method=method, **options)


def bounded(solve, d, b, **options):
    """The bounds are never met, and only real leaves have them."""
    lower = tree_map(lambda a: None if jnp.iscomplexobj(a) else -1e30, b)
    return solve(d, b, bounds=(lower, None), **options)


def robust(d, b, **options):
    return least_squares(d, b, loss="huber", f_scale=1e15, **options)


LINEAR = {
    "cg": cg,
    "cg-single-reduction": functools.partial(cg, single_reduction=True),
    "cg-recycling": recycling_cg,
    "block_cg": block_cg,
    "multishift_cg": multishift_cg,
    "conjugate_directions": conjugate_directions,
    "steihaug_cg": steihaug_cg,
    "minres": minres,
    "cgls": cgls,
}
MINIMISERS = {
    "least_squares": least_squares,
    "bounded-robust-least_squares": functools.partial(bounded, robust),
    "bounded-default": functools.partial(bounded, functools.partial(minimize, "cg")),
    "bounded-trust-ncg": functools.partial(bounded, functools.partial(minimize, "trust-ncg")),
    **{f"minimize-{name}": functools.partial(minimize, name) for name in ("cg", "newton-cg", "trust-ncg")},
}
BASELINES = {
    f"minimize-{name}": functools.partial(minimize, name)
    for name in ("lbfgs", "bfgs", "sr1", "newton", "steepest-descent", "coordinate-descent")
}
SOLVERS = LINEAR | MINIMISERS

DISTINCT = 3


def problem(dtype=np.float64, complex_leaf=False):
    """Return `d` and `b`. The first axes divide by eight, for sharding."""
    rng, shapes = np.random.default_rng(0), {"u": (8,), "v": (8, 2)}
    d = {k: jnp.asarray(1.0 + rng.integers(DISTINCT, size=s), dtype) for k, s in shapes.items()}
    b = {k: rng.standard_normal(s).astype(dtype) for k, s in shapes.items()}
    if complex_leaf:
        b["v"] = b["v"] + 1j * b["v"][::-1]
    return d, jax.device_put(b)


def answer(d, b):
    return tree_map(lambda u, a: np.asarray(u) / np.asarray(a), b, d)


def cubes(solve, b, **options):
    """Return `t ↦ Σ Re(x)³` for the operator `t d`, which is a constant over `t³`."""

    def loss(t, d):
        x, _ = solve(tree_map(lambda a: t.astype(a.dtype) * a, d), b, **options)
        return sum(jnp.sum(a.real**3) for a in jax.tree.leaves(x))

    return loss


def sum_of_cubes(d, b):
    return sum(np.sum(a.real**3) for a in jax.tree.leaves(answer(d, b)))


def first_update(name, d, b):
    """Return the first step of an optax transform on the same problem, from `b`."""
    loss = lambda x: sum(jnp.sum(r**2) for r in jax.tree.leaves(misfit(d, b)(x)))
    optimiser, (value, grad) = getattr(jaxcg.optax, name)(), jax.value_and_grad(loss)(b)
    return optimiser.update(grad, optimiser.init(b), b, value=value, grad=grad, value_fn=loss)[0]
