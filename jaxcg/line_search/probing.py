"""Place the step with values alone, which are cheap, and spend one gradient on confirming it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import packing, tree
from jaxcg.core.arguments import positive_count
from jaxcg.core.struct import Scalar, pytree, static
from jaxcg.line_search._bracketing import bracket, expansion_limit
from jaxcg.line_search._line import (
    SIGNIFICANT,
    WIDEST_RANGE,
    Counts,
    Line,
    LineSearch,
    Outcome,
    check_fractions,
    excess,
    quadratic,
)

# If a value rises by this many times the decrease that the slope predicts, no polynomial is fitted to it.
_WALL = 1e4
# The fraction of the slope that may remain after a Newton-like step: the usual c2 of quasi-Newton methods.
_TRUSTED_C2 = 0.9
# Where the model is sampled, on a logarithmic scale between the shortest and the longest step allowed.
_GRID = np.linspace(0, 1, 24)
# A fitted step within this factor of a bound was clipped to it, give or take the grid's rounding.
_AT_BOUND = 1.001
# A parabola that leaves this share of the slope has failed. Its range then shrinks by four times in the step.
_MISS, _RANGE_CUT = 1e-2, 16
# Each further degree of the fit earns this much more leeway, since its error falls by one more order.
_LEEWAY_PER_DEGREE = 3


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
        condition = lambda ratio, first: jnp.abs(ratio) <= jnp.where(first & line.trusted, _TRUSTED_C2, c2)
        found = bracket(line, guess, c1, condition, line.rounding.worst, self.max_steps)
        learnt = jnp.where((probe > step) & ~line.trusted, _next_range(line, found), line.quadratic_range)
        return found._replace(counts=found.counts.plus(Counts(values=placed.probes)), quadratic_range=learnt)


def _next_range(line: Line, found: Outcome) -> jax.Array:
    """Shrink the quadratic range if a distant probe gave a step that is wrong by more than rounding."""
    miss = jnp.where(found.counts.gradients > 1, 1, jnp.abs(found.sample.slope / line.origin.slope))
    misled = miss > jnp.maximum(_MISS, SIGNIFICANT * line.rounding.epsilon / line.quadratic_range)
    return jnp.where(
        misled, line.quadratic_range / _RANGE_CUT, jnp.minimum(2 * line.quadratic_range, WIDEST_RANGE)
    )


def clear_of_rounding(line: Line, step: jax.Array) -> jax.Array:
    """Lengthen `step` until the curvature that it supposes changes φ by `line.quadratic_range`."""
    visible = line.quadratic_range * line.rounding.magnitude / -line.origin.slope
    return jnp.where(visible > step, jnp.minimum(jnp.sqrt(visible) * jnp.sqrt(step), line.largest_step), step)


def _place(line: Line, step: jax.Array, distant: jax.Array, rtol: jax.Array, max_probes: int) -> _Search:
    """Probe from `step` on, until the fitted minimiser settles."""

    def probe(s: _Search) -> _Search:
        value = line.value(s.step)
        new = _Probe(s.step, jnp.where(jnp.isfinite(value), value, jnp.inf))
        s = _update_bracket(line, s, new)
        following, settled = _safeguarded_fit(line, s, rtol)
        below_rounding = (s.probes > 1) & (following * -line.origin.slope < SIGNIFICANT * line.rounding.least)

        # One probe is enough if the last line was close to a parabola.
        vertex = quadratic(line.origin, new.step, new.value)
        stretch = jnp.maximum(vertex / new.step, new.step / vertex)
        parabolic = (line.deviation * stretch < rtol / 2) | (distant & (vertex < new.step))
        enough = (s.probes == 1) & (vertex > 0) & (vertex < line.largest_step) & parabolic
        following = jnp.minimum(jnp.where(enough, vertex, following), line.largest_step)
        return s._replace(step=following, done=enough | settled | below_rounding | (s.probes >= max_probes))

    missing = _Probe(step, jnp.full_like(step, jnp.inf))
    done = line.trusted | ~(line.origin.slope < 0)
    start = _Search((missing, missing, missing), line.origin.step, missing.value, step, jnp.int32(0), done)
    return packing.packed_while_loop(lambda s: ~s.done, probe, start)


def _best(line: Line, s: _Search) -> _Probe:
    origin = _Probe(line.origin.step, line.origin.value)
    return tree.where(s.lowest[0].value < origin.value, s.lowest[0], origin)


def _update_bracket(line: Line, s: _Search, new: _Probe) -> _Search:
    before = _best(line, s)
    lower, beyond = new.value < before.value, new.step > before.step
    bound = jnp.where(lower, before.step, new.step)
    short, long = jnp.where(lower == beyond, bound, s.short), jnp.where(lower == beyond, s.long, bound)
    return _Search(_insert(new, s.lowest), short, long, s.step, s.probes + 1, s.done)


def _safeguarded_fit(line: Line, s: _Search, rtol: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the next step within the bracket, and whether it is close enough to the best probe."""
    reached, limit = _best(line, s).step, expansion_limit(s.probes, s.step)
    unit = jnp.where(reached > 0, reached, s.long)
    # A step that is too long costs more than one that is too short, so a retreat may be a decade larger.
    shortest, longest = jnp.maximum(s.short, unit / (10 * limit)), jnp.minimum(s.long, unit * limit)
    fitted, degree = _fit(line, s.lowest, unit, shortest, longest)
    at_short, at_long = fitted <= _AT_BOUND * shortest, fitted >= longest / _AT_BOUND
    contradicted = (at_short & (shortest == s.short)) | (at_long & (longest == s.long))
    following = jnp.where(contradicted, jnp.sqrt(shortest) * jnp.sqrt(longest), fitted)
    following = jnp.where((degree > 1) & (following > 0), following, unit / limit)
    leeway = rtol * (_LEEWAY_PER_DEGREE ** jnp.maximum(degree - 2, 0)).astype(rtol.dtype)
    return following, ~at_short & ~at_long & (jnp.abs(following - reached) <= leeway * following)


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
    q = excess(origin, steps, values) / t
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
