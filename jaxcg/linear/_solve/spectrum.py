"""What CG's coefficients say about the spectrum, through the Lanczos matrix that they form."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import control_flow, tree
from jaxcg.core.devices import by_platform
from jaxcg.core.info import Status, at_element
from jaxcg.core.space import power_of_two, ratio
from jaxcg.core.struct import PyTree, exportable, pytree
from jaxcg.linear._solve.system import System

# Each pass of the search narrows the logarithm of an eigenvalue by the number of shifts.
_SHIFTS, _PASSES = 32, 7
# On an accelerator each trip of a loop costs launches, while this many rows still fuse into a few kernels.
_ROWS_ON_ACCELERATOR = 16


@exportable
@pytree
class Spectrum:
    """Estimates for `M A`, from the coefficients of one solve. All are 0 if it took no iteration.

    Attributes:
        smallest: The smallest Ritz value, which approaches the smallest eigenvalue from above. It is
            positive even if `A` is indefinite, so trust it only if the solve converged and `A` is definite.
        largest: The largest Ritz value, which approaches the largest eigenvalue from below.
        condition: Their ratio: a lower bound on the condition number.
        error: An estimate of `‖x - A⁻¹ b‖` in the A-norm; an upper bound once `smallest` has settled.
        diagonal: That of the Lanczos matrix, followed by zeros.
        off_diagonal: The entries beside it, followed by zeros.
    """

    smallest: jax.Array
    largest: jax.Array
    condition: jax.Array
    error: jax.Array
    diagonal: jax.Array
    off_diagonal: jax.Array

    def ritz_values(self) -> np.ndarray:
        """Return all eigenvalues of the Lanczos matrix in rising order. This runs on the host."""
        return self._ritz_values(())

    def _ritz_values(self, element: tuple[int, ...]) -> np.ndarray:
        from scipy.linalg import eigvalsh_tridiagonal

        diagonal, beside = (
            np.asarray(jax.device_get(a), float)[element] for a in (self.diagonal, self.off_diagonal)
        )
        if diagonal.ndim != 1:
            raise ValueError(
                "This spectrum is a batch. Pick one with `jax.tree.map(lambda a: a[i], spectrum)`."
            )
        k = np.count_nonzero(diagonal)
        return eigvalsh_tridiagonal(diagonal[:k], beside[: k - 1]) if k else diagonal[:0]

    def _advice(self, status: Status, element: tuple[int, ...]) -> str:
        smallest, largest, condition = (
            at_element(a, element) for a in (self.smallest, self.largest, self.condition)
        )
        if not 0 < condition < np.inf:
            return ""
        found = f"The eigenvalues span {smallest:.3g} to {largest:.3g} or more (condition {condition:.3g})."
        if status != Status.MAX_ITERATIONS:
            return found
        values = self._ritz_values(element)[:20]
        gaps = np.flatnonzero(values[1:] > 30 * values[:-1])
        if len(gaps) and len(values) > 2 * (gaps[-1] + 1):
            return f"{found} About {gaps[-1] + 1} lie far below the rest: remove them with `deflate`."
        return (
            f"{found} Each digit can take {1.15 * condition**0.5:.0f} iterations: a better `M` is the cure."
        )


class Coefficients(NamedTuple):
    """A monitor: the Lanczos matrix as `L D Lᵀ`, with `D = 1 / alpha` and `L² = beta`."""

    alpha: jax.Array
    beta: jax.Array
    least_residual: jax.Array  # in the norm of M, over the Krylov space before the last step

    @classmethod
    def empty(cls, length: int, dtype: Any) -> "Coefficients":
        return cls(jnp.zeros(length, dtype), jnp.zeros(length, dtype), jnp.zeros((), dtype))

    def updated(self, state: Any, iteration: jax.Array, scale: jax.Array) -> "Coefficients":
        """Follow the step that led to a `state` of CG."""
        dtype = self.alpha.dtype
        put = lambda entries, value: entries.at[iteration].set(value.astype(dtype), mode="drop")
        least = scale * ratio(state.alpha * state.pAp, jnp.sqrt(state.pp)).astype(dtype)
        least = jnp.where(state.broken_down, self.least_residual, least)
        return Coefficients(put(self.alpha, state.alpha), put(self.beta, state.beta), least)

    def spectrum(self, system: System, r: PyTree) -> Spectrum:
        """Return the estimates, given the final residual."""
        taken = self.alpha > 0
        D = jnp.where(taken, ratio(jnp.ones_like(self.alpha), self.alpha), 0)
        coupling = jnp.where(taken, self.beta * jnp.roll(D, 1), 0)
        diagonal = D + coupling
        beside = jnp.roll(jnp.sqrt(coupling) * jnp.sqrt(jnp.roll(D, 1)), -1)
        steps = jnp.sum(taken, dtype=jnp.int32)
        smallest, largest = jnp.where(steps > 0, _extremes(D, coupling, steps), 0)
        r = tree.scale(1 / (scale := power_of_two(system.space.max_abs(r))), r)
        residual = scale * jnp.sqrt(jnp.abs(system.space.dot(r, system.precondition(r))))
        # The bound of Meurant and Tichý (2019); but rounding cannot take the error below the second term.
        least = residual * ratio(self.least_residual, jnp.hypot(residual, self.least_residual))
        error = jnp.maximum(ratio(least, jnp.sqrt(smallest)), ratio(residual, jnp.sqrt(largest)))
        error = jnp.where(steps > 0, error, 0)
        return Spectrum(smallest, largest, ratio(largest, smallest), error, diagonal, beside)


def _extremes(D: jax.Array, coupling: jax.Array, steps: jax.Array) -> jax.Array:
    """Find both ends of the spectrum by counting the negative pivots of `L D Lᵀ - shift`.

    Working on the factors keeps a tiny eigenvalue accurate, and the cost is linear in `steps`.
    """
    limits = jnp.finfo(D.dtype)
    top = jnp.maximum(4 * jnp.max(D + coupling), limits.tiny)
    D, coupling = D / top, coupling / top
    fractions = jnp.linspace(0, 1, _SHIFTS + 1, dtype=D.dtype)[None, 1:]
    wanted = jnp.stack([jnp.ones_like(steps), steps])[:, None]

    def narrow(search: Any) -> Any:
        passes, low, width = search
        shifts = jnp.exp(low[:, None] + width * fractions)

        count = functools.partial(_eigenvalues_below, D, coupling, steps)
        below = by_platform(shifts, cpu=count, default=functools.partial(count, rows=_ROWS_ON_ACCELERATOR))
        width = width / _SHIFTS
        return passes + 1, low + width * jnp.sum(below < wanted, axis=1).astype(D.dtype), width

    span = -jnp.log(jnp.asarray(limits.tiny / limits.eps, D.dtype))
    search = control_flow.while_loop(
        lambda s: s[0] < _PASSES, narrow, (jnp.int32(0), jnp.full(2, -span), span)
    )
    return top * jnp.exp(search[1] + search[2] / 2)


def _eigenvalues_below(
    D: jax.Array, coupling: jax.Array, steps: jax.Array, shifts: jax.Array, rows: int = 1
) -> jax.Array:
    """Count the negative pivots for each shift. A trip of the loop eliminates this many `rows`."""

    @jax.jit
    def eliminate(state: Any) -> Any:
        k, s, negatives = state
        pivot = D[k] + s
        pivot = jnp.where(pivot == 0, -jnp.finfo(D.dtype).eps * D[k], pivot)
        is_negative = (pivot < 0) & (k < steps)
        return k + 1, coupling[k + 1] * (s / pivot) - shifts, negatives + is_negative.astype(jnp.int32)

    trip = lambda state: functools.reduce(lambda state, _: eliminate(state), range(rows), state)
    start = (jnp.int32(0), -shifts, jnp.zeros(shifts.shape, jnp.int32))
    return control_flow.while_loop(lambda state: state[0] < steps, trip, start)[2]
