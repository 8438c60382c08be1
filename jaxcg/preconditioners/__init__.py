"""Preconditioners: each applies an approximate inverse, and can be passed to a solver as `M`."""

from jaxcg.preconditioners._shared.base import Preconditioner
from jaxcg.preconditioners.auto import auto
from jaxcg.preconditioners.banded import banded
from jaxcg.preconditioners.block_jacobi import block_jacobi
from jaxcg.preconditioners.chebyshev import chebyshev
from jaxcg.preconditioners.cholesky import cholesky
from jaxcg.preconditioners.fsai import fsai
from jaxcg.preconditioners.incomplete_cholesky import incomplete_cholesky
from jaxcg.preconditioners.jacobi import jacobi
from jaxcg.preconditioners.multigrid import multigrid
from jaxcg.preconditioners.nystrom import nystrom
from jaxcg.preconditioners.ssor import ssor

__all__ = [
    "Preconditioner",
    "auto",
    "banded",
    "block_jacobi",
    "chebyshev",
    "cholesky",
    "fsai",
    "incomplete_cholesky",
    "jacobi",
    "multigrid",
    "nystrom",
    "ssor",
]
