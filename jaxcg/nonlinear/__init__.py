"""Minimisers: `minimize`, `least_squares` and one file per method."""

from jaxcg.nonlinear import _stored_names
from jaxcg.nonlinear._root.info import RootInfo
from jaxcg.nonlinear._run.info import LeastSquaresInfo, MinimizeInfo
from jaxcg.nonlinear.baselines.bfgs import BFGS
from jaxcg.nonlinear.baselines.coordinate_descent import CoordinateDescent
from jaxcg.nonlinear.baselines.newton import Newton
from jaxcg.nonlinear.baselines.sr1 import SR1
from jaxcg.nonlinear.baselines.steepest_descent import SteepestDescent
from jaxcg.nonlinear.cg import NonlinearCG
from jaxcg.nonlinear.lbfgs import LBFGS
from jaxcg.nonlinear.least_squares import least_squares
from jaxcg.nonlinear.minimize import minimize
from jaxcg.nonlinear.newton_cg import NewtonCG
from jaxcg.nonlinear.root import root
from jaxcg.nonlinear.trust_region import TrustRegionCG
from jaxcg.nonlinear.uncertainty import covariance, standard_errors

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
    "RootInfo",
    "SteepestDescent",
    "TrustRegionCG",
    "covariance",
    "least_squares",
    "minimize",
    "root",
    "standard_errors",
]

_stored_names.register()
