"""Drop-in replacements for SciPy and `jax.scipy`, and a solver for Lineax."""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    # SciPy's optimisers are slow to import, and Lineax is optional.
    if name in ("jax", "lineax", "scipy"):
        return importlib.import_module(f"jaxcg.compat.{name}")
    raise AttributeError(f"module 'jaxcg.compat' has no attribute {name!r}")
