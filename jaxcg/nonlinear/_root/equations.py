"""The caller's equations, as a function from the unknowns to a vector of the same shape."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import control_flow, flat, tree
from jaxcg.core.space import Space
from jaxcg.core.staging import stage
from jaxcg.core.stand_ins import replace_classes
from jaxcg.core.struct import PyTree, pytree
from jaxcg.nonlinear._run.function import UserFunction
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.operators import Operator
from jaxcg.operators.function import Traced
from jaxcg.operators.jacobian import first_derivative


@pytree
class Equations:
    """`F(x) = 0`, with an approximate inverse `M` of the Jacobian, or None."""

    fun: UserFunction
    space: Space
    M: Any = None

    @classmethod
    def of(
        cls, fun: Callable[..., Any], parameters: Parameters, args: Any, has_aux: bool, axis_name: Any
    ) -> "Equations":
        """Trace `fun` for the unknowns that may move, and drop the equations of the others."""
        x0 = parameters.part()
        unknowns = parameters.embed(x0)
        own_part = lambda F: parameters.part(_shaped_like(F, unknowns), "fun(x0)")
        function = UserFunction.of(parameters.taken_by(fun), x0, args, has_aux, "fun", axis_name, own_part)
        return cls(function, Space(axis_name=axis_name))

    @property
    def storage(self) -> tuple[np.dtype, ...]:
        """The dtypes of the caller's unknowns. Those of half precision are computed with in float32."""
        return tree.dtypes(self.fun.fun.inputs[0])

    @property
    def epsilon(self) -> float:
        """The machine epsilon of the least precise unknown or equation."""
        return tree.epsilon((self.fun.fun.inputs[0], self.fun.output))

    def outputs(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """Return `F(x)` in the dtypes of `x`, and the aux."""
        F, aux = self.fun.fun(tree.cast(x, self.fun.fun.inputs[0]), self.fun.numbers)
        return control_flow.vary_like(tree.cast(F, x), x), aux

    def __call__(self, x: PyTree) -> PyTree:
        return self.outputs(x)[0]

    def jacobian(self, x: PyTree) -> Operator:
        """Return `v ↦ J v` at `x`."""
        return Traced(stage(first_derivative(self, x, self.fun.whole), x))


def _shaped_like(F: PyTree, x: PyTree) -> PyTree:
    """Return the equations in the structure of the unknowns. If they have another, pair them in order."""
    F = jax.tree.map(jnp.asarray, replace_classes(F))
    leaves, unknowns = jax.tree.leaves(F), jax.tree.leaves(x)
    if not leaves or not all(jnp.issubdtype(a.dtype, np.inexact) for a in leaves):
        raise TypeError("`fun` must return floating-point arrays. For further results, pass `has_aux=True`.")
    if any(map(jnp.iscomplexobj, leaves)) and not any(map(jnp.iscomplexobj, unknowns)):
        raise TypeError("`fun` returns complex numbers, but `x0` is real. Pass a complex `x0`.")
    kinds = lambda arrays: [(a.shape, jnp.iscomplexobj(a)) for a in arrays]
    if kinds(leaves) == kinds(unknowns):
        return jax.tree.unflatten(jax.tree.structure(x), leaves)
    if flat.dimension(F) != flat.dimension(x):
        raise ValueError(
            f"`fun` must return as many equations as `x0` has unknowns, but returns {flat.dimension(F)} "
            f"real numbers for {flat.dimension(x)}. Use `jaxcg.least_squares`, or pass `has_aux=True` if "
            "it returns further results."
        )
    return flat.unflatten(flat.flatten(F), x)
