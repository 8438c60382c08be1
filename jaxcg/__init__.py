"""Conjugate gradients for JAX: linear solves, minimisation and truncated Newton."""

import importlib
from types import ModuleType

from jaxcg import line_search, linear, operators, preconditioners
from jaxcg.core.info import SolverError, Status
from jaxcg.linear import (
    Recycler,
    bicgstab,
    block_cg,
    cg,
    cgls,
    conjugate_directions,
    gmres,
    logdet,
    minres,
    multishift_cg,
    steihaug_cg,
    unrolled_cg,
)
from jaxcg.nonlinear import (
    BFGS,
    LBFGS,
    SR1,
    CoordinateDescent,
    MinimizeInfo,
    Newton,
    NewtonCG,
    NonlinearCG,
    SteepestDescent,
    TrustRegionCG,
    covariance,
    least_squares,
    minimize,
    root,
    standard_errors,
)
from jaxcg.operators import Operator, as_operator, gauss_newton, hessian, sparsity
from jaxcg.operators.curvature import jacobian

__all__ = [
    "BFGS",
    "LBFGS",
    "SR1",
    "CoordinateDescent",
    "MinimizeInfo",
    "Newton",
    "NewtonCG",
    "NonlinearCG",
    "Operator",
    "Recycler",
    "SolverError",
    "Status",
    "SteepestDescent",
    "TrustRegionCG",
    "as_operator",
    "bicgstab",
    "block_cg",
    "cg",
    "cgls",
    "conjugate_directions",
    "covariance",
    "gauss_newton",
    "gmres",
    "hessian",
    "jacobian",
    "least_squares",
    "line_search",
    "linear",
    "logdet",
    "minimize",
    "minres",
    "multishift_cg",
    "operators",
    "preconditioners",
    "root",
    "sparsity",
    "standard_errors",
    "steihaug_cg",
    "unrolled_cg",
]


def __getattr__(name: str) -> ModuleType:
    # These import optax, SciPy's optimisers or Matplotlib, which most programs never need.
    if name in ("compat", "optax", "plot"):
        return importlib.import_module(f"jaxcg.{name}")
    raise AttributeError(f"module 'jaxcg' has no attribute {name!r}")
