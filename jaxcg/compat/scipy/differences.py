"""Derivatives of NumPy functions by finite differences, with the steps that SciPy documents."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

# Each scheme's error in truncation equals that in rounding at a relative step of epsilon to this power.
SCHEMES = {"2-point": 1 / 2, "3-point": 1 / 3, "cs": 1 / 2}

# Evaluates a function at each of some points.
Evaluate = Callable[[Iterable[np.ndarray]], Iterable[Any]]


class Differences(NamedTuple):
    """A scheme, the relative error of the function, and the caller's choice of step, if any."""

    scheme: str
    epsilon: float
    absolute_step: Any = None
    relative_step: Any = None
    limits: Any = None  # The lower and upper bounds, which a gradient's steps stay within.

    def gradient(self, evaluate: Evaluate, x: np.ndarray, value: Any) -> np.ndarray:
        """Return the gradient of a function that has this `value` at `x`."""
        sign = np.where(x >= 0, 1.0, -1.0)
        default = self.epsilon ** SCHEMES[self.scheme] * sign * np.maximum(1, np.abs(x))
        h = default if self.relative_step is None else self.relative_step * sign * np.abs(x)
        h = h if self.absolute_step is None else self.absolute_step
        h = np.where((x + h) - x == 0, default, h)
        if self.limits is not None and self.scheme != "cs":
            return self._within_limits(evaluate, x, value, h)
        h = (x + h) - x
        moves = lambda: (np.where(np.arange(x.size) == i, h, 0) for i in range(x.size))
        return self._changes(evaluate, x, value, moves).reshape(x.shape) / h

    def _within_limits(self, evaluate: Evaluate, x: np.ndarray, value: Any, h: np.ndarray) -> np.ndarray:
        """Step to the side that has room. A variable that has none gets a zero."""
        (lower, upper), points = self.limits, 1 if self.scheme == "2-point" else 2
        ahead, behind = np.where(h > 0, upper - x, x - lower), np.where(h > 0, x - lower, upper - x)
        turned = (ahead < points * np.abs(h)) & (behind > ahead)
        h = (
            np.where(turned, -1, 1)
            * np.sign(h)
            * np.minimum(np.abs(h), np.where(turned, behind, ahead) / points)
        )
        free, grad = np.flatnonzero(h := (x + h) - x), np.zeros_like(x)
        moved = lambda i, k: np.where(np.arange(x.size) == i, np.clip(x + k * h, lower, upper), x)
        change = lambda k: np.array(list(evaluate(moved(i, k) for i in free))) - value
        grad[free] = (change(1) if points == 1 else 2 * change(1) - change(2) / 2) / h[free]
        return grad

    def directional(self, evaluate: Evaluate, x: np.ndarray, value: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return the derivative along `v` of a function that has this `value` at `x`."""
        if not v.any():
            return np.zeros_like(value)
        relative = self.epsilon ** SCHEMES[self.scheme] if self.relative_step is None else self.relative_step
        h = np.max(relative) * max(1, np.abs(x).max()) / np.linalg.norm(v)
        return self._changes(evaluate, x, value, lambda: [h * v])[0] / h

    def _changes(self, evaluate: Evaluate, x: np.ndarray, value: Any, moves: Callable[[], Any]) -> np.ndarray:
        at = lambda factor: np.array([np.array(y) for y in evaluate(x + factor * move for move in moves())])
        if self.scheme == "cs":
            return at(1j).imag
        return at(1) - value if self.scheme == "2-point" else (at(1) - at(-1)) / 2
