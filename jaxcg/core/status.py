"""The ways in which a solve can end."""

import enum

import jax
import jax.numpy as jnp


class Status(enum.IntEnum):
    """Why a solver stopped. Compare with `info.status`, also under `jit` and `vmap`.

    Checkpoints store the numbers, so they never change.
    """

    RUNNING = -1
    """No ending yet: seen only in callbacks and in loops driven by hand."""
    CONVERGED = 0
    """`info.tolerance` holds for the residual or gradient recomputed at the returned point."""
    MAX_ITERATIONS = 1
    """`maxiter` was reached first."""
    STAGNATED = 2
    """Rounding prevents further progress."""
    NOT_POSITIVE_DEFINITE = 3
    """The operator has a direction of zero or negative curvature."""
    BAD_PRECONDITIONER = 4
    """`M` is not positive definite."""
    NON_FINITE = 5
    """A NaN or an infinity was met."""
    LINE_SEARCH_FAILED = 6
    """No step along a downhill direction lowered the objective."""
    UNBOUNDED = 7
    """The objective falls without limit."""
    STOPPED = 8
    """The caller's `stop` test held."""
    BOUNDARY = 9
    """A trust-region step reached its radius."""
    NEGATIVE_CURVATURE = 10
    """A direction of negative curvature was found."""


def first(
    *cases: tuple[jax.Array | bool, Status | jax.Array], otherwise: Status | jax.Array = Status.RUNNING
) -> jax.Array:
    """Return, as an int32 array, the status of the first `(condition, status)` pair that holds."""
    result = jnp.asarray(otherwise, jnp.int32)
    for condition, status in reversed(cases):
        result = jnp.where(condition, jnp.asarray(status, jnp.int32), result)
    return result
