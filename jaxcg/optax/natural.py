"""A transform that solves against the caller's curvature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxcg.core import tree
from jaxcg.core.arguments import nonnegative
from jaxcg.core.info import Status, as_status
from jaxcg.core.stand_ins import replace_classes
from jaxcg.core.struct import PyTree, Scalar, exportable
from jaxcg.linear import cg
from jaxcg.operators import as_operator
from jaxcg.optax._update import Trained, real, transformation


@exportable
class ScaleByInverseCurvatureState(NamedTuple):
    """The state of `scale_by_inverse_curvature`.

    Attributes:
        count: The updates so far.
        status: How the last solve ended, as `cg` reports it.
        iterations: The iterations that it took.
        residual_norm: The norm of its residual.
    """

    count: jax.Array  # type: ignore[assignment]
    status: jax.Array
    iterations: jax.Array
    residual_norm: jax.Array


def scale_by_inverse_curvature(
    curvature_fn: Callable[..., Any] | None = None,
    *,
    damping: Scalar = 0.0,
    rtol: Scalar | None = None,
    maxiter: int | jax.Array | None = 100,
    preconditioner: Callable[..., Any] | None = None,
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Return the transform `updates ↦ (C + damping I)⁻¹ updates`, by CG.

    With the Fisher information as `C`, and followed by a learning rate, it is natural-gradient descent.

    A solve that is cut short, or meets negative curvature, gives its last iterate, which still leads downhill
    once it is negated. A NaN gives zeros. The state's `status` tells which.

    Args:
        curvature_fn: `curvature_fn(params, **kwargs)` returns `C` as a matrix, a function or an operator such
            as `jaxcg.gauss_newton(...)`. It gets those keyword arguments of `update` that it takes. `update`
            takes it as well.
        damping: The multiple of the identity to add.
        rtol: The relative tolerance, as for `cg`.
        maxiter: The cap on iterations in one update.
        preconditioner: Like `curvature_fn`, but it returns an approximate inverse.
        mask: Booleans shaped like the parameters or a prefix of them, or a function that returns these. What
            is False gets zeros, and is left out of the solve.

    Examples:
        >>> transform = jaxcg.optax.scale_by_inverse_curvature(lambda params: jnp.diag(params))
        >>> params = jnp.array([2.0, 4.0])
        >>> updates, state = transform.update(jnp.ones(2), transform.init(params), params)
        >>> print(updates.round(3))
        [0.5  0.25]

    Reference:
        Amari, "Natural gradient works efficiently in learning" (1998).
    """
    damping = nonnegative(real(damping), "damping")

    def init(params: PyTree) -> ScaleByInverseCurvatureState:
        norm = jnp.zeros((), tree.scalar_dtype(Trained(params, mask).x))
        return ScaleByInverseCurvatureState(
            jnp.zeros((), jnp.int32), as_status(Status.RUNNING), jnp.zeros((), jnp.int32), norm
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, *, curvature_fn: Any = curvature_fn, **extra: Any
    ) -> tuple[PyTree, ScaleByInverseCurvatureState]:
        trained = Trained(params, mask)
        at_params = lambda build, name: trained.operator(build, extra, name)(trained.x)
        C = as_operator(at_params(curvature_fn, "curvature_fn"), name="curvature_fn(params)")

        def damped(v: PyTree) -> PyTree:
            v, image = replace_classes((v, C(v)))
            return tree.axpy(damping, v, tree.cast(image, v))

        p, info = cg(
            damped,
            trained.restrict(updates, "updates"),
            rtol=real(rtol),
            maxiter=maxiter,
            M=None if preconditioner is None else at_params(preconditioner, "preconditioner"),
        )
        p = replace_classes(p)
        p = tree.where(info.status == Status.NON_FINITE, tree.zeros_like(p), p)
        count = optax.safe_increment(state.count)
        return trained.embed(p), ScaleByInverseCurvatureState(
            count, info.status, info.iterations, info.residual_norm
        )

    return transformation(init, update)
