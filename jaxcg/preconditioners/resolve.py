"""Whatever the caller passes as `M`, as an operator."""

from collections.abc import Callable
from typing import Any

from jaxcg.core import tree
from jaxcg.core.arguments import choose
from jaxcg.core.struct import PyTree
from jaxcg.operators import Operator, as_operator
from jaxcg.preconditioners.auto import auto
from jaxcg.preconditioners.banded import banded
from jaxcg.preconditioners.block_jacobi import block_jacobi
from jaxcg.preconditioners.chebyshev import chebyshev
from jaxcg.preconditioners.fsai import fsai
from jaxcg.preconditioners.incomplete_cholesky import incomplete_cholesky
from jaxcg.preconditioners.jacobi import of_operator
from jaxcg.preconditioners.multigrid import multigrid
from jaxcg.preconditioners.nystrom import nystrom
from jaxcg.preconditioners.ssor import ssor

# By name, Jacobi leaves the test of symmetry to the solver: it would cost more than many a solve.
_FROM_PRODUCTS: dict[str, Callable[..., Operator]] = {
    "auto": auto,
    "jacobi": of_operator,
    "chebyshev": chebyshev,
    "nystrom": nystrom,
}
_FROM_ENTRIES: dict[str, Callable[..., Operator]] = {
    "block_jacobi": block_jacobi,
    "ssor": ssor,
    "incomplete_cholesky": incomplete_cholesky,
    "banded": banded,
    "fsai": fsai,
    "multigrid": multigrid,
}


def as_preconditioner(M: Any, A: Operator, like: PyTree) -> Operator | None:
    """Return `M` as an operator. A name builds that preconditioner for `A`, acting on vectors like `like`."""
    if M is None:
        return None
    if not isinstance(M, str):
        return as_operator(M, name="M")
    name = M.lower().replace("-", "_")
    build = choose(name, _FROM_PRODUCTS | _FROM_ENTRIES, "M")
    if not tree.size(like):
        return None
    return build(A, like=like) if name in _FROM_PRODUCTS else build(A)
