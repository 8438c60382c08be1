"""A clear error for a solver that JAX is asked to transpose, and that cannot be.

Reverse mode transposes the `tangent_solve` of `lax.custom_root`. JAX would then reach the solver's loops, and
complain about a `while_loop` that the caller never wrote. It transposes a function from its result backwards,
so an identity on the result can raise first.
"""

import functools
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcg.core.struct import PyTree


def refuse_transposition(x: PyTree, solver: str) -> PyTree:
    """Return `x`, the result of the named `solver`. Its derivatives are not affected."""
    return jax.tree.map(functools.partial(_identity.bind, solver=solver), x)


def _raise(cotangent: Any, x: Any, solver: str) -> Any:
    raise TypeError(
        f"`jaxcg.{solver}` cannot be transposed, as reverse mode asks of the `tangent_solve` of "
        "`lax.custom_root`. Use `jaxcg.cg` or `jaxcg.minres` if the system is symmetric. Otherwise pass the "
        "solver to `lax.custom_linear_solve`, as both its `solve` and its `transpose_solve`."
    )


_identity = Primitive("jaxcg_refuse_transposition")
_identity.def_impl(lambda x, solver: x)
_identity.def_abstract_eval(lambda x, solver: x)
mlir.register_lowering(_identity, lambda context, x, solver: [x])
batching.defvectorized(_identity)
ad.defjvp(_identity, lambda tangent, x, solver: tangent)
ad.primitive_transposes[_identity] = _raise
