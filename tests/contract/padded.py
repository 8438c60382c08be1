"""Dense systems of any size up to 200, padded to that size so that they share compiled programs.

A matrix is repeated along the diagonal, which keeps its spectrum and the scales of its rows. A vector is
padded with zeros, which a Krylov method leaves as they are. So the iterates are those of the small system.
"""

import functools

import jax
import numpy as np

from tests.contract.solvers import SOLVERS

SIZE = 200


def padded(a):
    a = np.asarray(a, np.result_type(np.asarray(a), 0.0))
    if a.ndim == 1:
        return np.pad(a, (0, SIZE - len(a)))
    whole = np.diag(np.resize(a.diagonal(), SIZE))
    for start in range(0, SIZE - len(a) + 1, len(a)):
        whole[start : start + len(a), start : start + len(a)] = a
    return whole


def arguments(name, A, b, neutral, given):
    """Pad the arguments. Of the options that were not `given`, pass those of `neutral` that it takes."""
    options = {k: v for k, v in neutral.items() if k in ("rtol", "atol") or SOLVERS[name].has(k)} | given
    return padded(A), padded(b), {k: padded(v) if np.ndim(v) else v for k, v in options.items()}


@functools.cache
def program(name):
    return jax.jit(lambda A, b, options: SOLVERS[name].solve(A, b, **options))


def solve(name, A, b, **options):
    """Solve with a program for each precision. Only `cg` has one for each set of options, too."""
    neutral = {"x0": np.zeros_like(b, np.result_type(np.asarray(b), 0.0)), "maxiter": 10 * len(b)}
    if name != "cg" and jax.config.jax_enable_x64:
        neutral |= {"rtol": 1e-5, "M": np.eye(len(b))}
    x, info = jax.device_get(program(name)(*arguments(name, A, b, neutral, options)))
    return x[: len(b)], info


@functools.cache
def gradient_program(name):
    def loss(arrays, limits, factor):
        return factor * SOLVERS[name].solve(**arrays, **limits)[0].sum()

    return jax.jit(jax.grad(loss))


def gradients(name, A, b, factor=1.0, **options):
    """Return the gradients of `factor` times the sum of the solution, by the name of the array."""
    n = len(b)
    neutral = {"x0": np.zeros(n), "M": np.eye(n), "maxiter": 10 * n, "atol": 0.0}
    A, b, options = arguments(name, A, b, neutral, {"derivative_maxiter": 10 * SIZE} | options)
    arrays = {"A": A, "b": b} | {k: options.pop(k) for k in ("x0", "M") if k in options}
    found = jax.device_get(gradient_program(name)(arrays, options, factor))
    return {k: a[(slice(n),) * a.ndim] for k, a in found.items()}


def bound(name, plain, otherwise):
    """Hold plain CG, in either order of its reductions, to a tighter bound than its relatives."""
    return plain if name in ("cg", "cg-single-reduction") else otherwise
