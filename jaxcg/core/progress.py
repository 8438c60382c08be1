"""The progress bar."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core.info import Info
from jaxcg.core.status import Status

# A host call costs a few percent of the time that iterations on this many entries take at the least.
_ENTRIES_BETWEEN_UPDATES = 100_000_000
_ITERATION_OVERHEAD_IN_ENTRIES = 2_000


class Bar:
    """A tqdm bar that compiled code drives. It opens anew on each run of that code."""

    def __init__(self, size: int) -> None:
        self._longest_gap = max(1, _ENTRIES_BETWEEN_UPDATES // (size + _ITERATION_OVERHEAD_IN_ENTRIES))
        self._bar: Any = None

    def update(self, info: Info, active: jax.Array) -> None:
        """Show `info` if an update is due: often at first, since an iteration may be slow, then rarely."""
        k = info.iterations.astype(jnp.int32)
        gap = jnp.clip(jnp.int32(1) << jnp.maximum(30 - lax.clz(k), 0), 1, self._longest_gap)
        due = active & (k % gap == 0)
        # Under `vmap` both branches run, so the host checks `due` again.
        lax.cond(due, lambda: self._send(info, due, last=False), lambda: None)

    def close(self, info: Info) -> None:
        """Show the final state."""
        self._send(info, True, last=True)

    def _send(self, info: Info, due: Any, last: bool) -> None:
        names = info._figures

        def show(due: Any, iterations: Any, status: Any, *figures: Any) -> None:
            if not due:
                return
            if self._bar is None:
                from tqdm.auto import tqdm  # Slow to import, and most programs never need it.

                self._bar = tqdm(desc="jaxcg")
            text = ", ".join(
                f"{name}={np.max(np.asarray(f)):.3e}" for name, f in zip(names, figures, strict=True)
            )
            ending = f", {Status(int(np.max(np.asarray(status)))).name}" if last else ""
            self._bar.set_postfix_str(text + ending, refresh=False)
            self._bar.update(int(np.max(np.asarray(iterations))) - self._bar.n)
            if last:
                self._bar.close()
                self._bar = None

        jax.debug.callback(show, due, info.iterations, info.status, *(getattr(info, name) for name in names))
