"""Whatever the caller passes as `M`, as an operator."""

from collections.abc import Callable
from typing import Any

from jaxcg.core.arguments import choose
from jaxcg.core.struct import PyTree
from jaxcg.operators import Operator, as_operator
from jaxcg.preconditioners.jacobi import of_operator

_BUILDERS: dict[str, Callable[[Operator, PyTree], Operator]] = {
    "auto": of_operator,
    "jacobi": of_operator,
}


def as_preconditioner(M: Any, A: Operator, like: PyTree) -> Operator | None:
    """Return `M` as an operator. A name builds that preconditioner for `A`, acting on vectors like `like`."""
    if M is None:
        return None
    if isinstance(M, str):
        return choose(M, _BUILDERS, "M")(A, like)
    return as_operator(M, name="M")
