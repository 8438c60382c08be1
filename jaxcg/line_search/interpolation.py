"""Minimisers of polynomials through samples of φ. Each is NaN or infinite where there is none.

Slopes are divided by one of them first, so that no scale of φ overflows.
"""

import jax
import jax.numpy as jnp

from jaxcg.line_search._line import Sample


def quadratic(a: Sample, step: jax.Array, value: jax.Array) -> jax.Array:
    """Fit the value and the falling slope at `a`, and `value` at `step`."""
    width = step - a.step
    return a.step + width / (2 * jnp.maximum(excess(a, step, value), 0))


def secant(a: Sample, b: Sample) -> jax.Array:
    """Fit the slopes alone, of which that at `a` falls."""
    return a.step + (b.step - a.step) / jnp.maximum(1 - b.slope / a.slope, 0)


def cubic(a: Sample, b: Sample) -> jax.Array:
    """Fit both values and both slopes, of which that at `a` falls."""
    height, rise = excess(a, b.step, b.value), 1 - b.slope / a.slope
    return a.step + (b.step - a.step) * _cubic_minimiser(3 * height - rise, rise - 2 * height)


def cubic_of_values(
    a: Sample, steps: tuple[jax.Array, jax.Array], values: tuple[jax.Array, jax.Array]
) -> jax.Array:
    """Fit the value and the falling slope at `a`, and two more values."""
    width = steps[0] - a.step
    t = (steps[1] - a.step) / width
    near, far = excess(a, steps[0], values[0]), excess(a, steps[1], values[1]) / t
    third = (far - near) / (t - 1)
    return a.step + width * _cubic_minimiser(near - third, third)


def within(step: jax.Array, lowest: jax.Array, highest: jax.Array, otherwise: jax.Array) -> jax.Array:
    """Clip `step`, and replace it by `otherwise` if it is NaN."""
    return jnp.where(jnp.isnan(step), otherwise, jnp.clip(step, lowest, highest))


def excess(a: Sample, step: jax.Array, value: jax.Array) -> jax.Array:
    """Return the height of `value` above the tangent at `a`, in units of the tangent's fall."""
    return 1 - (value - a.value) / ((step - a.step) * a.slope)


def _cubic_minimiser(b: jax.Array, c: jax.Array) -> jax.Array:
    """Minimise `-t + b t² + c t³`, by whichever form of the root does not cancel."""
    root = jnp.sqrt(b * b + 3 * c)
    return jnp.where(b >= 0, 1 / (b + root), jnp.where(c > 0, (root - b) / (3 * c), jnp.inf))
