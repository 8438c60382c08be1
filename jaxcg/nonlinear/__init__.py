"""Minimisers: `minimize`, `least_squares` and one file per method."""

from jaxcg.nonlinear.bfgs import BFGS
from jaxcg.nonlinear.cg import NonlinearCG
from jaxcg.nonlinear.coordinate_descent import CoordinateDescent
from jaxcg.nonlinear.dense_newton import Newton
from jaxcg.nonlinear.fitting import LeastSquaresInfo
from jaxcg.nonlinear.info import MinimizeInfo
from jaxcg.nonlinear.lbfgs import LBFGS
from jaxcg.nonlinear.least_squares import least_squares
from jaxcg.nonlinear.minimize import minimize
from jaxcg.nonlinear.newton_cg import NewtonCG
from jaxcg.nonlinear.sr1 import SR1
from jaxcg.nonlinear.steepest_descent import SteepestDescent
from jaxcg.nonlinear.trust_region import TrustRegionCG

__all__ = [
    "BFGS",
    "LBFGS",
    "SR1",
    "CoordinateDescent",
    "LeastSquaresInfo",
    "MinimizeInfo",
    "Newton",
    "NewtonCG",
    "NonlinearCG",
    "SteepestDescent",
    "TrustRegionCG",
    "least_squares",
    "minimize",
]
