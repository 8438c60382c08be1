"""Linear operators: functions, dense and sparse matrices, and curvature."""

from jaxcg.operators.base import Operator
from jaxcg.operators.convert import as_operator, sparsity
from jaxcg.operators.curvature import gauss_newton, hessian
from jaxcg.operators.distributed import owned_rows, partition
from jaxcg.operators.kernel import kernel

__all__ = [
    "Operator",
    "as_operator",
    "gauss_newton",
    "hessian",
    "kernel",
    "owned_rows",
    "partition",
    "sparsity",
]
