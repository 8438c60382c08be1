"""Conjugate gradients for JAX: linear solves, minimisation and truncated Newton."""

from jaxcg import preconditioners
from jaxcg.core.check import SolverError
from jaxcg.core.status import Status
from jaxcg.operators import Operator, as_operator, hessian

__all__ = [
    "Operator",
    "SolverError",
    "Status",
    "as_operator",
    "hessian",
    "preconditioners",
]
