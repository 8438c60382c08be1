"""Conjugate-gradient methods as optax transforms. The states are stored, so their fields never change."""

from jaxcg.optax.conjugate import LastStep, NonlinearCGState, nonlinear_cg
from jaxcg.optax.direction import ScaleByConjugateDirectionState, scale_by_conjugate_direction
from jaxcg.optax.martens import HessianFreeState, hessian_free
from jaxcg.optax.natural import ScaleByInverseCurvatureState, scale_by_inverse_curvature
from jaxcg.optax.newton import NewtonCGState, newton_cg

__all__ = [
    "HessianFreeState",
    "LastStep",
    "NewtonCGState",
    "NonlinearCGState",
    "ScaleByConjugateDirectionState",
    "ScaleByInverseCurvatureState",
    "hessian_free",
    "newton_cg",
    "nonlinear_cg",
    "scale_by_conjugate_direction",
    "scale_by_inverse_curvature",
]
