"""Every linear solver as `solve(A, b, **options)`, which returns `A⁻¹ b` and that system's report."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxcg

tree_map = jax.tree.map


def _system(info, index):
    return tree_map(lambda a: a[index] if a.ndim else a, info)


def _arrays(A, b):
    """With a matrix, a list is an array."""
    return tree_map(jnp.asarray, b) if callable(A) else jnp.asarray(b)


def mixed_precision(A, b, **options):
    return jaxcg.cg(A, b, working_dtype=np.float32, **options)


def recycling(A, b, **options):
    return jaxcg.cg(A, b, deflate=jaxcg.Recycler.empty(_arrays(A, b), 2), spectrum=True, **options)


def block_cg(A, b, x0=None, **options):
    """The second column repeats the first, so the iterates are those of plain CG."""
    twice = lambda v: tree_map(lambda a: jnp.stack([a, a], -1), _arrays(A, v))
    X, info = jaxcg.block_cg(A, twice(b), None if x0 is None else twice(x0), **options)
    return tree_map(lambda a: a[..., 0], X), _system(info, 0)


def multishift_cg(A, b, **options):
    X, info = jaxcg.multishift_cg(A, b, np.float32([1, 0]), **options)
    return tree_map(lambda a: a[1], X), _system(info, 1)


def steihaug_cg(A, b, **options):
    p, info = jaxcg.steihaug_cg(A, b, jnp.inf, **options)
    return tree_map(jnp.negative, p), info


def conjugate_directions(A, b, **options):
    flat, unravel = ravel_pytree(jax.lax.stop_gradient(_arrays(A, b)))
    axes = np.eye(flat.size, dtype=flat.dtype)
    axes = list(map(unravel, axes)) if callable(A) else axes
    directions = jaxcg.linear.make_conjugate(A, axes, inner=options.get("inner"))
    return jaxcg.conjugate_directions(A, b, directions, **options)


# "iterates": after k steps it stands where CG does. "definite": it names a matrix that is not.
_CG = {"x0", "M", "maxiter", "inner", "null_space", "iterates", "definite"}
TABLE = {
    "cg": (jaxcg.cg, _CG),
    "cg-single-reduction": (functools.partial(jaxcg.cg, single_reduction=True), _CG),
    "cg-mixed-precision": (mixed_precision, _CG - {"iterates"}),
    "cg-recycling": (recycling, _CG),
    "block_cg": (block_cg, _CG),
    "multishift_cg": (multishift_cg, {"maxiter", "inner", "iterates", "definite"}),
    "steihaug_cg": (steihaug_cg, {"M", "maxiter", "iterates", "definite"}),
    "conjugate_directions": (conjugate_directions, {"x0", "inner"}),
    "minres": (jaxcg.minres, {"x0", "M", "maxiter"}),
    "cgls": (jaxcg.cgls, {"x0", "maxiter"}),
}


def bound(solve, plain, otherwise):
    """Hold plain CG, in either order of its reductions, to a tighter bound than its relatives."""
    return plain if solve in (TABLE["cg"][0], TABLE["cg-single-reduction"][0]) else otherwise


def solvers_with(*traits, but=()):
    """Run a test on each solver that has these options or traits."""
    chosen = {name: solve for name, (solve, has) in TABLE.items() if has >= set(traits) and name not in but}
    return pytest.mark.parametrize("solve", chosen.values(), ids=chosen)
