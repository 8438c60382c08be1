"""Conjugate gradients for JAX: linear solves, minimisation and truncated Newton."""

from jaxcg import linear, preconditioners
from jaxcg.core.check import SolverError
from jaxcg.core.status import Status
from jaxcg.linear import Recycler, cg
from jaxcg.operators import Operator, as_operator, hessian

__all__ = [
    "Operator",
    "Recycler",
    "SolverError",
    "Status",
    "as_operator",
    "cg",
    "hessian",
    "linear",
    "preconditioners",
]
