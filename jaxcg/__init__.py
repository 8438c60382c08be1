"""Conjugate gradients for JAX: linear solves, minimisation and truncated Newton."""

import importlib
from types import ModuleType

from jaxcg import line_search, linear, operators, preconditioners
from jaxcg.core.check import SolverError
from jaxcg.core.status import Status
from jaxcg.linear import Recycler, block_cg, cg, conjugate_directions, logdet, multishift_cg
from jaxcg.operators import Operator, as_operator, hessian

__all__ = [
    "Operator",
    "Recycler",
    "SolverError",
    "Status",
    "as_operator",
    "block_cg",
    "cg",
    "conjugate_directions",
    "hessian",
    "line_search",
    "linear",
    "logdet",
    "multishift_cg",
    "operators",
    "preconditioners",
]


def __getattr__(name: str) -> ModuleType:
    # These import optax, SciPy's optimisers or Matplotlib, which most programs never need.
    if name in ("compat", "optax", "plot"):
        return importlib.import_module(f"jaxcg.{name}")
    raise AttributeError(f"module 'jaxcg' has no attribute {name!r}")
