"""What Newton's method needs of the linear model `F + J s` at one point."""

from typing import Any, Protocol

import jax

from jaxcg.core.struct import PyTree


class Model(Protocol):
    """The Newton step, and the shorter steps that are tried in its place.

    Attributes:
        newton: The step `s` with `F + J s = 0`, as nearly as it was found.
        length: Its length, in the norm of `step`.
        weights: A step is judged by the norm of `weights * F`.
        row_weights: The reciprocal of the size of each row of `J`.
        is_exact: Whether `terms` is exact, and `newton` as accurate as rounding allows.
        inner_iterations: The iterations of the linear solver.
    """

    newton: PyTree
    length: jax.Array
    weights: PyTree
    row_weights: PyTree
    is_exact: bool
    inner_iterations: Any

    def first_radius(self, last: jax.Array) -> jax.Array:
        """Return the length to try first, given the radius that the last step ended with, or NaN."""

    def step(self, radius: jax.Array) -> tuple[PyTree, PyTree]:
        """Return the best step `s` of at most this length, and `J s`."""

    def share_left(self, before: PyTree, after: PyTree, weighted: jax.Array) -> jax.Array:
        """Return the share of the residual that a step left, given that share in the `weighted` norm."""

    def terms(self, vectors: PyTree) -> PyTree:
        """For each of some stacked vectors `v`, return the size of the terms in each row of `J v`."""
