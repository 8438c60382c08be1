"""Linear operators: functions, dense and sparse matrices, and curvature."""

from jaxcg.operators.base import Operator
from jaxcg.operators.convert import as_operator
from jaxcg.operators.curvature import hessian
from jaxcg.operators.kernel import kernel

__all__ = ["Operator", "as_operator", "hessian", "kernel"]
