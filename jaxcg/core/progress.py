"""The progress bar."""

import collections
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core.info import Info, Status

# A host call costs a few percent of the time that iterations on this many entries take at the least.
_ENTRIES_BETWEEN_UPDATES = 100_000_000
_ITERATION_OVERHEAD_IN_ENTRIES = 2_000


class Figures(NamedTuple):
    """What the bar shows of a report."""

    iterations: Any
    status: Any
    measures: collections.OrderedDict[str, Any]

    @classmethod
    def of(cls, info: Info) -> Self:
        measures = collections.OrderedDict((name, getattr(info, name)) for name in info._figures)
        return cls(jnp.max(info.iterations).astype(jnp.int32), info.status, measures)


class Bar:
    """One tqdm bar for all the solves of a batch or a mesh. It opens anew on each run of the program."""

    def __init__(self, size: int) -> None:
        self._longest_gap = max(1, _ENTRIES_BETWEEN_UPDATES // (size + _ITERATION_OVERHEAD_IN_ENTRIES))
        self._bar: Any = None
        self._latest: dict[Hashable, Figures] = {}

    def is_due(self, iterations: jax.Array) -> jax.Array:
        """Tell whether to update the bar: often at first, since an iteration may be slow, then rarely."""
        # The gap is half the largest power of two up to `iterations`, which gives two updates in a doubling.
        gap = jnp.clip(jnp.int32(1) << jnp.maximum(30 - lax.clz(iterations), 0), 1, self._longest_gap)
        return iterations % gap == 0

    def note(self, solve: Hashable, figures: Figures) -> None:
        """Keep the latest figures of one solve."""
        self._latest[solve] = figures

    def draw(self, is_final: bool) -> None:
        """Show the largest of each figure. At the end, also name every status that a solve ended with."""
        if self._bar is None:
            from tqdm.auto import tqdm  # Slow to import, and most programs never need it.

            self._bar = tqdm(desc="jaxcg")
        iterations, statuses, measures = jax.tree.map(lambda *a: np.stack(a), *self._latest.values())
        words = [f"{name}={values.max():.3e}" for name, values in measures.items()]
        words += [Status(status).name for status in np.unique(statuses)] if is_final else []
        self._bar.set_postfix_str(", ".join(words), refresh=False)
        self._bar.update(int(iterations.max()) - self._bar.n)
        if is_final:
            self._bar.close()
            self._bar, self._latest = None, {}
