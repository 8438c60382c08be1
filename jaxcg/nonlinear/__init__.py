"""Minimisers: `minimize`, `least_squares` and one file per method."""

from jaxcg.nonlinear.cg import NonlinearCG
from jaxcg.nonlinear.info import MinimizeInfo
from jaxcg.nonlinear.minimize import minimize

__all__ = ["MinimizeInfo", "NonlinearCG", "minimize"]
