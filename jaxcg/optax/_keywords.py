"""The keyword arguments of an `update`, handed to those of the caller's functions that take them."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxcg.core.arguments import require_function
from jaxcg.core.struct import PyTree


def with_keywords(fun: Callable[..., Any], extra: dict[str, Any], name: str) -> Callable[[PyTree], Any]:
    """Give `fun` those of `extra` that it takes. As in optax, the rest may be meant for another transform."""
    require_function(fun, name)
    try:
        signature = inspect.signature(fun)
    except ValueError:
        return lambda first: fun(first, **extra)
    parameters = list(signature.parameters.values())
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        extra = {p.name: extra[p.name] for p in parameters[1:] if p.name in extra}
    try:
        signature.bind(None, **extra)
    except TypeError as error:
        raise TypeError(
            f"`{name}` cannot be called: {error}. Pass its arguments to `update` by keyword."
        ) from None
    return lambda first: fun(first, **extra)
