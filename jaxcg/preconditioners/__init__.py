"""Preconditioners: each applies an approximate inverse."""

from jaxcg.preconditioners.base import Preconditioner
from jaxcg.preconditioners.jacobi import jacobi

__all__ = ["Preconditioner", "jacobi"]
