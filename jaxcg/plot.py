"""Pictures of a run: its convergence, its path and its spectrum. They need the `plot` extra, Matplotlib."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.arguments import as_vector, count
from jaxcg.core.info import Info
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree
from jaxcg.linear._solve.system import Inputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "path", "spectrum"]

Runs = Info | Sequence[Info] | Mapping[str, Info]

_LABELS = {
    "residual_norm": "‖b − A x‖",
    "grad_norm": "max |grad|",
    "value": "value",
    "error": "error in the A-norm",
}
_MOST_MARKERS = 40
_GRID = 160


def convergence(
    runs: Runs,
    *,
    quantity: str | None = None,
    A: Any = None,
    solution: PyTree = None,
    condition: float | None = None,
    eigenvalues: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the histories of runs against the iteration, and the bounds that theory gives for linear CG.

    The bounds on the A-norm of the error, relative to its start, are `2 ((√κ - 1)/(√κ + 1))ᵏ` and, with the
    eigenvalues in rising order, `(λₙ₋ₖ₊₁ - λ₁)/(λₙ₋ₖ₊₁ + λ₁)`. Those on the residual are `√κ` times as large,
    and hold without a preconditioner. They start from the first run.

    Args:
        runs: The `info` of a run with `history=True`, a list of them, or a dict of them by label. A batch
            gives a curve for each solve.
        quantity: `"residual_norm"`, `"grad_norm"`, `"value"` or `"error"`. By default it is the error if
            `solution` is given, or else the norm that the run reduces.
        A: For the error: the operator, or the Hessian of a quadratic.
        solution: For the error: the exact answer. The runs need `history="iterates"`.
        condition: κ, to draw the first bound.
        eigenvalues: All those of `A` (for the error with a preconditioner, of `M A`), to draw both.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> x, info = jaxcg.cg(jnp.diag(jnp.arange(1.0, 21)), jnp.ones(20), history=True)
        >>> jaxcg.plot.convergence({"CG": info}, condition=20).get_ylabel()
        '‖b − A x‖'
    """
    histories = _histories(runs)
    first = histories[0][1]
    quantity = quantity or (
        "error" if solution is not None else next(filter(first._fields.__contains__, _LABELS))
    )
    curves = [(label, _curve(history, quantity, A, solution)) for label, history in histories]
    bounds = _bounds(quantity, condition, eigenvalues, max(len(curve) for _, curve in curves))
    ax = _axes(ax)
    for label, curve in curves:
        ax.plot(curve, marker="." if len(curve) <= _MOST_MARKERS else None, label=label)
    heights = np.concatenate([curve[np.isfinite(curve)] for _, curve in curves])
    if (heights >= 0).all() and heights.any():
        ax.set_yscale("log")
    # A bound that falls far below the curves would squash them.
    bottom = ax.get_ylim()[0]
    for (label, bound), style in zip(bounds.items(), ("--", ":"), strict=False):
        ax.plot(np.max(curves[0][1][0]) * bound, style, color="0.35", linewidth=1.2, label=label)
    if bounds:
        ax.set_ylim(bottom=bottom)
    ax.locator_params(axis="x", integer=True)
    return _finish(ax, "iteration", _LABELS[quantity])


def path(
    fun: Callable[[PyTree], jax.Array], runs: Runs, *, levels: int = 14, ax: "Axes | None" = None
) -> "Axes":
    """Draw the iterates of runs in two real unknowns over the contours of `fun`.

    Args:
        fun: The objective, written in JAX. For a linear solve it is `x @ A @ x / 2 - b @ x`.
        runs: As for `convergence`, with `history="iterates"`.
        levels: The number of contours.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> fun = lambda x: x[0] ** 2 + 10 * x[1] ** 2
        >>> x, info = jaxcg.minimize(fun, jnp.array([5.0, 1.0]), history="iterates")
        >>> jaxcg.plot.path(fun, info).get_xlabel()
        'x₁'
    """
    from jax.flatten_util import ravel_pytree

    if not callable(fun):
        raise TypeError(f"`fun` must be a function, but is a {type(fun).__name__}. Call `path(fun, runs)`.")
    histories = _histories(runs)
    tracks = [(label, _plane(_iterates(history))) for label, history in histories]
    points = np.concatenate([track for _, track in tracks])
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise ValueError("`runs` has no finite iterate to draw. See `info.message`.")
    low, high = points.min(axis=0), points.max(axis=0)
    # Equal scales show angles truly, unless the path is so flat that it would vanish.
    spans = high - low
    equal = spans.min() == 0 or spans.max() < 20 * spans.min()
    margin = 0.2 * (np.full(2, spans.max() or 1.0) if equal else spans)
    X, Y = np.meshgrid(*np.linspace(low - margin, high + margin, _GRID).T)
    like, unravel = ravel_pytree(jax.tree.map(lambda a: a[0], histories[0][1].x))
    grid = jnp.asarray(np.stack([X.ravel(), Y.ravel()], axis=1), like.dtype)
    Z = np.ma.masked_invalid(np.asarray(jax.vmap(lambda v: fun(unravel(v)))(grid), float).reshape(X.shape))

    ax = _axes(ax)
    # Quantiles spread the contours over the picture, however steep the function is.
    shares = np.linspace(0, 1, count(levels, "levels") + 2)[1:-1] ** 2
    ax.contour(
        X, Y, Z, np.unique(np.quantile(Z.compressed(), shares)), colors="0.75", linewidths=0.7, linestyles="-"
    )
    for label, track in tracks:
        (line,) = ax.plot(*track.T, marker=".", linewidth=1.2, label=label)
        ax.scatter(track[-1, 0], track[-1, 1], marker="*", s=90, color=line.get_color(), zorder=3)
    ax.set_aspect("equal" if equal else "auto")
    return _finish(ax, "x₁", "x₂", grid=False)


def spectrum(runs: Runs, *, eigenvalues: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the Ritz values of solves with `spectrum=True`, a row each: estimates of the eigenvalues of `M A`.

    The outermost settle first, and a cluster shows as a few values.

    Args:
        runs: The `info` of a solve, a list of them, or a dict of them by label.
        eigenvalues: The true ones, to draw in a row of their own.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> x, info = jaxcg.cg(jnp.diag(jnp.arange(1.0, 21)), jnp.ones(20), spectrum=True)
        >>> jaxcg.plot.spectrum(info).get_xscale()
        'log'
    """
    rows = []
    for label, info in _labelled(runs):
        if (found := getattr(info, "spectrum", None)) is None:
            raise ValueError("`runs` has no spectrum. Solve with `jaxcg.cg(..., spectrum=True)`.")
        for element in np.ndindex(info.status.shape):
            rows.append((_lane_label(label, element) or "Ritz values", found._ritz_values(element)))
    if eigenvalues is not None:
        rows.append(("eigenvalues", _positive(eigenvalues)))
    ax = _axes(ax, height=1.0 + 0.6 * len(rows))
    for i, (_, values) in enumerate(rows):
        colour = "0.35" if eigenvalues is not None and i == len(rows) - 1 else None
        ax.plot(values, np.full(len(values), i), "|", markersize=16, color=colour)
    names = [f"{label}\nκ ≈ {v[-1] / v[0]:.3g}" if len(v) else f"{label}\nno iterations" for label, v in rows]
    ax.set_yticks(range(len(rows)), names)
    ax.set(xscale="log", ylim=(len(rows) - 0.4, -0.6))
    return _finish(ax, "eigenvalue", "")


def _axes(ax: "Axes | None", height: float = 4.0) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`jaxcg.plot` needs Matplotlib: `pip install matplotlib`.") from error
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def _finish(ax: "Axes", xlabel: str, ylabel: str, grid: bool = True) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if grid:
        ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _labelled(runs: Any) -> list[tuple[str, Any]]:
    if isinstance(runs, Mapping):
        pairs = [(str(label), info) for label, info in runs.items()]
    elif isinstance(runs, list | tuple):
        pairs = [(f"run {i}", info) for i, info in enumerate(runs)]
    else:
        pairs = [("", runs)]
    if not pairs or not all(isinstance(info, Info) for _, info in pairs):
        raise TypeError("`runs` must be the `info` of `x, info = ...`, or a list or dict of them.")
    return pairs


def _lane_label(label: str, element: tuple[int, ...]) -> str:
    return f"{label} {list(element)}".strip() if element else label


def _histories(runs: Runs) -> list[tuple[str, Any]]:
    """Return the history of each solve on the host, without its padding."""
    histories = []
    for label, info in _labelled(runs):
        if info.history is None:
            raise ValueError(
                "`runs` has no history. Solve with `history=True`, or `history='iterates'` for `x`."
            )
        history, iterations = jax.device_get((info.history, info.iterations))
        for element in np.ndindex(iterations.shape):
            taken = slice(iterations[element] + 1)
            histories.append(
                (_lane_label(label, element), jax.tree.map(lambda a, i=(*element, taken): a[i], history))
            )
    return histories


def _iterates(history: Any) -> PyTree:
    if history.x is None:
        raise ValueError("`runs` has no iterates. Solve with `history='iterates'`.")
    return history.x


def _plane(iterates: PyTree) -> np.ndarray:
    points = np.concatenate([a.reshape(len(a), -1) for a in jax.tree.leaves(iterates)], axis=1)
    if points.shape[1] != 2 or np.iscomplexobj(points):
        raise ValueError(
            f"`path` draws two real unknowns, but `runs` has {points.shape[1]} of {points.dtype}."
        )
    return points.astype(float)


def _curve(history: Any, quantity: str, A: Any, solution: PyTree) -> np.ndarray:
    choices = [name for name in _LABELS if name in (*history._fields, "error")]
    if quantity not in choices:
        raise ValueError(f"`quantity` must be one of {choices} for these runs, but is {quantity!r}.")
    if quantity != "error":
        return np.asarray(getattr(history, quantity), float)
    if A is None or solution is None:
        raise ValueError("The error needs both `A` and `solution`.")
    inputs = Inputs(A, solution, "solution")

    def energy(x: PyTree) -> jax.Array:
        error = jax.tree.map(lambda a, b: a.reshape(b.shape) - b, x, inputs.b)
        return Space().dot(error, inputs.A(error))

    return np.sqrt(np.abs(np.asarray(jax.vmap(energy)(as_vector(_iterates(history), "x")), float)))


def _positive(eigenvalues: Any) -> np.ndarray:
    values = np.asarray(eigenvalues, float)
    if values.ndim != 1 or not values.size or not (values > 0).all():
        raise ValueError("`eigenvalues` must be a vector of positive numbers.")
    return np.sort(values)


def _bounds(quantity: str, condition: Any, eigenvalues: Any, length: int) -> dict[str, np.ndarray]:
    """Return the bounds by label, relative to the start."""
    if condition is None and eigenvalues is None:
        return {}
    if quantity not in ("error", "residual_norm"):
        raise ValueError(
            "`condition` and `eigenvalues` bound an error or a residual. Pass `A` and `solution`."
        )
    values = np.empty(0) if eigenvalues is None else _positive(eigenvalues)
    kappa = float(values[-1] / values[0] if condition is None else condition)
    if not 1 <= kappa < np.inf:
        raise ValueError(f"`condition` must be finite and at least 1, but is {kappa}.")
    root = kappa**0.5
    factor = root if quantity == "residual_norm" else 1.0
    bounds = {f"bound from κ = {kappa:.3g}": 2 * factor * ((root - 1) / (root + 1)) ** np.arange(length)}
    if len(values):
        ratios = ((values - values[0]) / (values + values[0]))[::-1]
        bounds["bound from the eigenvalues"] = factor * np.concatenate([[1], ratios])[:length]
    return bounds
