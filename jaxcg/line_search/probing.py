"""Place the step with values alone, which are cheap, and spend one gradient on confirming it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import positive_count
from jaxcg.core.struct import Scalar, pytree, static
from jaxcg.line_search import interpolation
from jaxcg.line_search._bracketing import boldness, bracket
from jaxcg.line_search._line import (
    LONGEST_REACH,
    Counts,
    Line,
    LineSearch,
    Outcome,
    check_fractions,
)

# A value this many times higher than the tangent's fall is a wall that no polynomial describes.
_WALL = 1e4
# The fraction of the slope that may remain after a step that the caller trusts.
_TRUSTED_C2 = 0.9
# Where the model is sampled, on a logarithmic scale between the shortest and the longest step allowed.
_GRID = np.linspace(0, 1, 24)


class _Probe(NamedTuple):
    step: jax.Array
    value: jax.Array


class _Search(NamedTuple):
    lowest: tuple[_Probe, _Probe, _Probe]  # In order. A missing one has an infinite value.
    short: jax.Array  # The minimiser lies between these two steps.
    long: jax.Array
    step: jax.Array
    probes: jax.Array
    done: jax.Array


@pytree
class Probing(LineSearch):
    """Fit polynomials to values of φ until their minimiser settles, then demand the strong Wolfe conditions.

    On a quadratic this is exact, at one value and one gradient. That value is taken well beyond the
    minimiser when nearer ones would differ by little more than rounding. It is the default of nonlinear CG,
    whose directions are only as conjugate as its steps are exact.

    Args:
        c1: The fraction of the first-order decrease to demand.
        c2: The fraction of the slope that may remain.
        rtol: The relative change of the fitted step at which probing ends.
        max_probes: The most values.
        max_steps: The most gradients.

    Examples:
        >>> step, info = jaxcg.line_search.Probing().search(lambda t: (t - 3) ** 2)
        >>> print(f"{step:.2f}", info.gradient_evaluations)  # One of them is at 0.
        3.00 2
    """

    c1: Scalar = 1e-4
    c2: Scalar = 0.5
    rtol: Scalar = 0.02
    max_probes: int = static(default=6)
    max_steps: int = static(default=40)

    def __post_init__(self) -> None:
        check_fractions(self, c1=self.c1, c2=self.c2)
        check_fractions(self, rtol=self.rtol)
        positive_count(self.max_probes, "max_probes")
        positive_count(self.max_steps, "max_steps")

    def _run(self, line: Line, step: jax.Array) -> Outcome:
        c1, c2, rtol = (jnp.asarray(c, step.dtype) for c in (self.c1, self.c2, self.rtol))
        probe = clear_of_rounding(line, step)
        placed = _place(line, probe, probe > step, rtol, self.max_probes)
        guess = jnp.where(line.trusted, step, placed.step)
        flat = lambda ratio, first: jnp.abs(ratio) <= jnp.where(first & line.trusted, _TRUSTED_C2, c2)
        # Generous, since a value may be a small difference of large terms.
        found = bracket(line, guess, c1, flat, line.rounding / line.epsilon**0.375, self.max_steps)

        # A distant probe that misled, by more than its rounding explains, went beyond the quadratic region.
        miss = jnp.where(found.counts.gradients > 1, 1, jnp.abs(found.sample.slope / line.origin.slope))
        misled = miss > jnp.maximum(1e-2, 1e3 * line.epsilon / line.reach)
        reach = jnp.where(misled, line.reach / 16, jnp.minimum(2 * line.reach, LONGEST_REACH))
        reach = jnp.where((probe > step) & ~line.trusted, reach, line.reach)
        return found._replace(counts=found.counts.plus(Counts(values=placed.probes)), reach=reach)


def clear_of_rounding(line: Line, step: jax.Array) -> jax.Array:
    """Lengthen `step` until the curvature that it supposes changes φ by the fraction `line.reach`."""
    visible = line.reach * (line.rounding / line.epsilon) / -line.origin.slope
    return jnp.where(visible > step, jnp.minimum(jnp.sqrt(visible) * jnp.sqrt(step), line.horizon), step)


def _place(line: Line, step: jax.Array, distant: jax.Array, rtol: jax.Array, max_probes: int) -> _Search:
    origin, infinity = line.origin, jnp.full_like(step, jnp.inf)

    def best(s: _Search) -> _Probe:
        return tree.where(s.lowest[0].value < origin.value, s.lowest[0], _Probe(origin.step, origin.value))

    def probe(s: _Search) -> _Search:
        value, count, before = line.value(s.step), s.probes + 1, best(s)
        new = _Probe(s.step, jnp.where(jnp.isfinite(value), value, jnp.inf))
        lower, beyond = new.value < before.value, new.step > before.step
        bound = jnp.where(lower, before.step, new.step)
        short, long = jnp.where(lower == beyond, bound, s.short), jnp.where(lower == beyond, s.long, bound)
        s = _Search(_insert(new, s.lowest), short, long, s.step, count, s.done)

        reached, limit = best(s).step, boldness(count, step)
        unit = jnp.where(reached > 0, reached, long)
        shortest, longest = jnp.maximum(short, unit / (10 * limit)), jnp.minimum(long, unit * limit)
        fitted, degree = _fit(line, s.lowest, unit, shortest, longest)
        at_short, at_long = fitted <= 1.001 * shortest, fitted >= longest / 1.001
        contradicted = (at_short & (shortest == short)) | (at_long & (longest == long))
        following = jnp.where(contradicted, jnp.sqrt(shortest) * jnp.sqrt(longest), fitted)
        following = jnp.where((degree > 1) & (following > 0), following, unit / limit)
        # A fit of higher degree is believed farther from the last probe.
        leeway = rtol * jnp.where(degree > 3, 9, jnp.where(degree > 2, 3, 1)).astype(rtol.dtype)
        settled = ~at_short & ~at_long & (jnp.abs(following - reached) <= leeway * following)
        blurred = (count > 1) & (following * -origin.slope < 1e3 * line.rounding)

        # One probe is enough if the last line was close to a parabola.
        vertex = interpolation.quadratic(origin, new.step, new.value)
        stretch = jnp.maximum(vertex / new.step, new.step / vertex)
        parabolic = (line.bend * stretch < rtol / 2) | (distant & (vertex < new.step))
        enough = (count == 1) & (vertex > 0) & (vertex < line.horizon) & parabolic
        following = jnp.minimum(jnp.where(enough, vertex, following), line.horizon)
        return s._replace(step=following, done=enough | settled | blurred | (count >= max_probes))

    missing = _Probe(step, infinity)
    done = line.trusted | ~(origin.slope < 0)
    start = _Search((missing, missing, missing), origin.step, infinity, step, jnp.int32(0), done)
    return control_flow.while_loop(lambda s: ~s.done, probe, start)


def _insert(new: _Probe, lowest: tuple[_Probe, _Probe, _Probe]) -> tuple[_Probe, _Probe, _Probe]:
    a, b, c = lowest
    before = lambda other, otherwise, moved: tree.where(new.value < other.value, moved, otherwise)
    return before(a, a, new), before(a, before(b, b, new), a), before(b, before(c, c, new), b)


def _fit(
    line: Line, probes: tuple[_Probe, ...], unit: jax.Array, shortest: jax.Array, longest: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the first minimiser of the polynomial through the origin and the probes, and its degree.

    In units of `unit` and of the tangent's fall there, it is `-t + t² (q0 + q1 t + q2 t²)`.
    """
    origin = line.origin
    steps, values = (jnp.stack(column) for column in zip(*probes, strict=True))
    t = steps / unit
    q = interpolation.excess(origin, steps, values) / t
    scale = jnp.maximum(values[0] - origin.value, steps[0] * -origin.slope)
    usable = jnp.isfinite(values) & (values - origin.value <= _WALL * scale)
    q1 = jnp.where(usable[1], (q[1] - q[0]) / (t[1] - t[0]), 0)
    q2 = jnp.where(usable[2], ((q[2] - q[1]) / (t[2] - t[1]) - q1) / (t[2] - t[0]), 0)
    q0, q1 = q[0] - q1 * t[0] + q2 * t[0] * t[1], q1 - q2 * (t[0] + t[1])
    slope = lambda t: -1 + t * (2 * q0 + t * (3 * q1 + t * 4 * q2))

    lowest, span = shortest / unit, jnp.log(longest / shortest)
    grid = lowest * jnp.exp(span * _GRID.astype(span.dtype))
    above = jnp.min(jnp.where(slope(grid) >= 0, grid, longest / unit))
    below, t = jnp.maximum(above * jnp.exp(-span / (_GRID.size - 1)), lowest), above
    for _ in range(2):
        curvature = 2 * q0 + t * (6 * q1 + t * 12 * q2)
        t = jnp.where(curvature > 0, jnp.clip(t - slope(t) / curvature, below, above), t)
    return t * unit, 1 + jnp.sum(usable, dtype=jnp.int32)
