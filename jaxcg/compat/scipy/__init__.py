"""`cg` and `minimize` with SciPy's signatures and results, for plain NumPy code, in float64."""

from jaxcg.compat.scipy.linalg import cg
from jaxcg.compat.scipy.optimize import method, minimize

__all__ = ["cg", "method", "minimize"]
