"""The states are stored in checkpoints. A failure here means that old checkpoints would no longer load."""

import jax
import jax.numpy as jnp
import pytest

import jaxcg

PARAMS = {"w": jnp.zeros(7, jnp.float32)}
COMMON = (
    "count:i32[] status:i32[] value:f32[] grad.w:f32[7] "
    "value_evaluations:i32[] gradient_evaluations:i32[] hvp_evaluations:i32[] "
)
FORMATS = {
    "nonlinear_cg": COMMON + "direction.w:f32[7] grad_change.w:f32[7] last_step.unit:f32[] "
    "last_step.grad_squared:f32[] last_step.direction_squared:f32[] last_step.slope_change:f32[] "
    "last_step.size:f32[] last_step.fresh:bool[] last_step.since_restart:i32[] "
    "last_step.quadratic_lines:i32[] "
    "last_step.decrease:f32[] last_step.bend:f32[] last_step.magnitude:f32[] last_step.reach:f32[]",
    "newton_cg": COMMON + "last_grad_norm:f32[] magnitude:f32[] careful:bool[]",
    "hessian_free": COMMON + "batch_value:f32[] damping:f32[] step.w:f32[7]",
    "scale_by_conjugate_direction": "count:i32[] status:i32[] beta:f32[] "
    "last_grad.w:f32[7] direction.w:f32[7]",
    "scale_by_inverse_curvature": "count:i32[] status:i32[] iterations:i32[] residual_norm:f32[]",
}


def layout(transform):
    leaves = jax.tree.leaves_with_path(jax.eval_shape(transform.init, PARAMS))
    name = lambda path: jax.tree_util.keystr(path, simple=True, separator=".")
    short = lambda a: jax.core.ShapedArray(a.shape, a.dtype).str_short(short_dtypes=True)
    return " ".join(f"{name(path)}:{short(a)}" for path, a in leaves)


@pytest.mark.parametrize("name", FORMATS)
def test_the_fields_are_those_of_the_first_release(name):
    assert layout(getattr(jaxcg.optax, name)()) == FORMATS[name]


def test_the_diagonal_is_stored_only_if_it_is_used():
    found = layout(jaxcg.optax.hessian_free(preconditioner="diagonal"))
    assert found == FORMATS["hessian_free"] + " diagonal.w:f32[7]"


def test_nonlinear_cg_keeps_at_most_four_vectors():
    assert layout(jaxcg.optax.nonlinear_cg()).count("[7]") <= 4
    with pytest.raises(ValueError, match="beale"):
        jaxcg.optax.nonlinear_cg(restart="beale")
