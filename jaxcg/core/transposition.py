"""A clear error for a linear function that JAX is asked to transpose, and that cannot be.

JAX would otherwise reach a loop or a callback inside it, and complain about code that the caller never wrote.
It transposes a function from its result backwards, so an identity on the result can raise first.
"""

import functools
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcg.core.struct import PyTree


def refuse_transposition(x: PyTree, solver: str) -> PyTree:
    """Return `x`, the result of the named `solver`. Its derivatives are not affected."""
    message = (
        f"`jaxcg.{solver}` cannot be transposed, as reverse mode asks of the `tangent_solve` of "
        "`lax.custom_root`. Use `jaxcg.cg`, `jaxcg.minres`, `jaxcg.gmres` or `jaxcg.bicgstab`; or pass the "
        "solver to `lax.custom_linear_solve`, as both its `solve` and its `transpose_solve`."
    )
    return jax.tree.map(functools.partial(_identity.bind, message=message, refuses_tangent=False), x)


def refuse_reverse_mode(x: jax.Array, message: str) -> jax.Array:
    """Return `x`. Transposing it, or its tangent, raises a `TypeError` with this `message`."""
    return _identity.bind(x, message=message, refuses_tangent=True)


def _tangent(tangent: jax.Array, x: jax.Array, message: str, refuses_tangent: bool) -> jax.Array:
    return refuse_reverse_mode(tangent, message) if refuses_tangent else tangent


def _raise(cotangent: Any, x: Any, message: str, refuses_tangent: bool) -> Any:
    raise TypeError(message)


_identity = Primitive("jaxcg_refuse_transposition")
_identity.def_impl(lambda x, **_: x)
_identity.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_identity, lambda context, x, **_: [x])
batching.defvectorized(_identity)
ad.defjvp(_identity, _tangent)
ad.primitive_transposes[_identity] = _raise
