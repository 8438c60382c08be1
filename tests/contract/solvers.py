"""The table of solvers. The traits in a solver's line select the tests in this folder that run on it.

Each entry is `solve(A, b, **options)`, which returns `A⁻¹ b` and the report. `A` is a function of pytrees, or
for a linear solver also a matrix.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

tree_map = jax.tree.map

# The operators that are given as functions have at most this many distinct eigenvalues.
DISTINCT = 3


def _arrays(A, b):
    """With a matrix, a list is an array."""
    return tree_map(jnp.asarray, b) if callable(A) else jnp.asarray(b)


def _one_system(info, index):
    return tree_map(lambda a: a[..., index] if a.ndim else a, info)


def recycling_cg(A, b, **options):
    return jaxcg.cg(A, b, deflate=jaxcg.Recycler.empty(_arrays(A, b), 2), spectrum=True, **options)


def block_cg(A, b, x0=None, **options):
    """The second column repeats the first, so the iterates are those of plain CG."""
    twice = lambda v: tree_map(lambda a: jnp.stack([a, a], -1), _arrays(A, v))
    X, info = jaxcg.block_cg(A, twice(b), None if x0 is None else twice(x0), **options)
    return tree_map(lambda a: a[..., 0], X), _one_system(info, 0)


def multishift_cg(A, b, **options):
    X, info = jaxcg.multishift_cg(A, b, np.float32([1, 0]), **options)
    return tree_map(lambda a: a[1], X), _one_system(info, 1)


def steihaug_cg(A, b, **options):
    p, info = jaxcg.steihaug_cg(A, b, jnp.inf, **options)
    return tree_map(jnp.negative, p), info


def conjugate_directions(A, b, count=DISTINCT, **options):
    """The directions come from the axes for a matrix, and from the Krylov space for a function."""
    vectors = [jax.lax.stop_gradient(_arrays(A, b))]
    if callable(A):
        while len(vectors) < count:
            vectors.append(jax.lax.stop_gradient(A(vectors[-1])))
    else:
        vectors = np.eye(vectors[0].size, dtype=vectors[0].dtype)
    space = {name: options.get(name) for name in ("inner", "axis_name")}
    return jaxcg.conjugate_directions(A, b, jaxcg.linear.make_conjugate(A, vectors, **space), **options)


def misfit(A, b):
    return lambda x: tree_map(jnp.subtract, A(x), b)


def least_squares(A, b, **options):
    return jaxcg.least_squares(misfit(A, b), tree_map(jnp.zeros_like, b), **options)


def root(A, b, **options):
    return jaxcg.root(misfit(A, b), tree_map(jnp.zeros_like, b), **options)


def minimize(method):
    def solve(A, b, **options):
        def fun(x):
            squares = [jnp.sum(r.real**2 + r.imag**2) for r in jax.tree.leaves(misfit(A, b)(x))]
            return sum(square.astype(squares[0].dtype) for square in squares)

        return jaxcg.minimize(fun, tree_map(jnp.zeros_like, b), method=method, **options)

    return solve


def bounded(solve, **fixed):
    """The bounds are never met, and only real leaves have them."""
    lower = lambda b: tree_map(lambda a: None if jnp.iscomplexobj(a) else -1e30, b)
    return lambda A, b, **options: solve(A, b, bounds=(lower(b), None), **fixed, **options)


class Solver(NamedTuple):
    """A solver and its traits, which are the options that it takes and these words:

    main: It stands for the code that all its relatives share. Its tests are compiled as users' programs are.
    variant: It is an option of another entry, with the same loop and the same derivative.
    baseline: A variant that is there for comparison, and is not tested on several devices.
    linear: It takes a matrix, and so gets the hard systems.
    iterates: After k steps it stands where CG does.
    definite: It names a matrix that is not positive definite.
    general: It needs no symmetry, of `A` or of `M`.
    """

    solve: Callable
    traits: str

    def has(self, *traits):
        return set(traits) <= set(self.traits.split())


_CG = "linear x0 M maxiter inner null_space definite"
SOLVERS = {
    "cg": Solver(jaxcg.cg, f"{_CG} mask iterates main"),
    "cg-single-reduction": Solver(
        functools.partial(jaxcg.cg, single_reduction=True), f"{_CG} iterates variant"
    ),
    "cg-mixed-precision": Solver(functools.partial(jaxcg.cg, working_dtype=np.float32), f"{_CG} variant"),
    "cg-recycling": Solver(recycling_cg, f"{_CG} iterates variant"),
    "block_cg": Solver(block_cg, f"{_CG} iterates"),
    "multishift_cg": Solver(multishift_cg, "linear maxiter inner iterates definite"),
    "steihaug_cg": Solver(steihaug_cg, "linear M maxiter iterates definite"),
    "conjugate_directions": Solver(conjugate_directions, "linear x0 inner"),
    "minres": Solver(jaxcg.minres, "linear x0 M mask maxiter"),
    "bicgstab": Solver(jaxcg.bicgstab, "linear x0 M mask maxiter general"),
    "gmres": Solver(jaxcg.gmres, "linear x0 M mask maxiter general"),
    "cgls": Solver(jaxcg.cgls, "linear x0 maxiter"),
    "root": Solver(root, "maxiter"),
    "root-by-products": Solver(functools.partial(root, inner_maxiter=100), "maxiter"),
    "least_squares": Solver(least_squares, "maxiter main"),
    "bounded-robust-least_squares": Solver(bounded(least_squares, loss="huber", f_scale=1e15), "variant"),
    "minimize-cg": Solver(minimize("cg"), "maxiter main"),
    "minimize-newton-cg": Solver(minimize("newton-cg"), "variant"),
    "bounded-cg": Solver(bounded(minimize("cg")), "variant"),
    "bounded-trust-ncg": Solver(bounded(minimize("trust-ncg")), "variant"),
    **{
        f"minimize-{name}": Solver(minimize(name), "variant baseline")
        for name in ("lbfgs", "bfgs", "sr1", "newton", "steepest-descent", "coordinate-descent")
    },
}


def names_with(*traits, but=()):
    """Return the solvers that have all these traits. `but` lists names or traits to leave out."""
    is_left_out = lambda name: name in but or any(map(SOLVERS[name].has, but))
    return [name for name in SOLVERS if SOLVERS[name].has(*traits) and not is_left_out(name)]


def each_solver(*traits, but=()):
    """Run a test on the `name` of each such solver."""
    marks = lambda name: [pytest.mark.optimised] * SOLVERS[name].has("main")
    return pytest.mark.parametrize(
        "name", [pytest.param(n, marks=marks(n)) for n in names_with(*traits, but=but)]
    )
