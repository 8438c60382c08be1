"""Choices follow the device that will run a program, and not the machine that traces it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from benchmarks.compilation.program_size import occurrences
from benchmarks.systems import poisson
from jaxcg.core import packing
from jaxcg.core.devices import setting_up
from jaxcg.linear._solve.pivoted_cholesky import eliminate
from jaxcg.operators.sparse import Pattern
from jaxcg.operators.sparse.layouts import Design, arrange


def test_only_the_cpu_gets_the_cpus_forms():
    traced = jax.jit(lambda b: jaxcg.cg(lambda v: 2 * v, b)[0]).trace(jnp.ones(1024))
    text = lambda platform: traced.lower(lowering_platforms=(platform,)).as_text()
    assert "tensor<128xf64>" in text("cpu") and "tensor<128xf64>" not in text("cuda")


def test_a_set_up_follows_the_data_and_then_the_default_device(monkeypatch):
    A, cpu = poisson(20, 20), jax.devices("cpu")[0]
    op, choice = (
        jaxcg.as_operator(A),
        lambda A, **options: str(jaxcg.preconditioners.auto(A, **options)).split()[0].strip(":"),
    )
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert (choice(A), choice(op), choice(op, backend="tpu")) == (
        "cholesky",
        "incomplete_cholesky",
        "multigrid",
    )
    with jax.default_device(cpu):
        assert choice(A) == "incomplete_cholesky"
    with pytest.raises(ValueError, match="`backend`"):
        jaxcg.as_operator(A, backend="abacus")


def test_the_tpus_sum_of_chunks_needs_no_scatter():
    dense = np.random.default_rng(0).random((12, 40)) < np.linspace(0, 1, 12)[:, None] ** 2
    layout, _ = arrange(
        Pattern.of(*np.nonzero(dense), dense.shape)[0], Design(width=2, chunk=3), least_chunks=70
    )
    sums = np.arange(70.0) * (np.arange(70) < sum(-(-np.maximum(dense.sum(axis=1) - 2, 0) // 3)))
    result = jax.jit(type(layout)._add_by_gather)(layout, np.ones(12), sums)
    np.testing.assert_array_equal(result, 1 + np.bincount(layout.overflow_strips, sums))


def test_a_packed_carry_keeps_every_bit():
    state = (
        np.int32(-(2**31)),
        np.float32(-0.0),
        np.float64(np.pi),
        np.bool_(True),
        jnp.bfloat16(3),
        np.complex64(1j),
    )
    loop = lambda s: packing.packed_while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, *s[1:]), s)
    with as_on_an_accelerator():
        assert "tensor<6xui64>" in jax.jit(loop).lower((np.int8(-2), *state)).as_text()
        count, *kept = loop((np.int8(-2), *state))
    assert count == 3 and [np.asarray(a).tobytes() for a in kept] == [np.asarray(a).tobytes() for a in state]


@pytest.mark.parametrize(("platform", "sorts"), [("cpu", True), ("cuda", False)])
def test_only_the_cpu_compiles_in_parts(platform, sorts):
    traced = jax.jit(lambda x: jaxcg.minimize(lambda x: x @ x, x, method="lbfgs")[0]).trace(jnp.ones(30))
    assert ("stablehlo.sort" in traced.lower(lowering_platforms=(platform,)).as_text()) == sorts


def test_each_member_of_a_batch_gets_the_method_that_it_needs():
    """A batch: a plain matrix, one that needs Jacobi, and one whose adjoint needs BiCGStab."""
    plain = poisson(18, 18).toarray()
    units, held = np.logspace(-4, 4, len(plain)), np.arange(len(plain)) < 18
    A = np.stack([plain, units[:, None] * plain * units, np.where(held[:, None], np.eye(len(plain)), plain)])
    b, weights = np.stack([np.ones(len(plain)), units, 1.0 * ~held]), np.stack([units**0, units, units**0])
    total = lambda A, b, weights: weights @ jaxcg.cg(A, b)[0]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total, argnums=1)))(A, b, weights)
    expected = np.linalg.solve(A.mT, weights[..., None])[..., 0]
    np.testing.assert_allclose(slopes, expected, rtol=1e-2)
    np.testing.assert_allclose(values, np.sum(expected * b, axis=1), rtol=1e-3)


def as_on_an_accelerator():
    """Under explicit axes the CPU too takes the accelerators' forms."""
    return jax.set_mesh(jax.make_mesh((1,), ("devices",)))


@pytest.mark.parametrize("last", ["independent", "zero", "dependent"])
def test_a_gram_matrix_is_pivoted_only_if_its_vectors_are_dependent(last):
    V = np.random.default_rng(0).standard_normal((20, 4))
    V[:, 3] = {"independent": V[:, 3], "zero": 0, "dependent": V[:, 0] - V[:, 1]}[last]
    with as_on_an_accelerator():
        weights, factor, kept = jax.device_get(jax.jit(eliminate, static_argnums=2)(V.T @ V, 1e-12, True))
    assert kept.sum() == np.linalg.matrix_rank(V)
    assert np.array_equal(factor, np.triu(factor)) == (last != "dependent")
    np.testing.assert_allclose((V @ weights).T @ (V @ weights), np.diag(kept), atol=1e-12)
    np.testing.assert_allclose(V @ weights @ factor, V, atol=1e-12)


def test_the_accelerators_spectrum():
    d = np.linspace(1, 50, 21)
    with as_on_an_accelerator():
        found = jaxcg.cg(lambda v: d * v, np.ones(21), rtol=1e-12, spectrum=True)[1].spectrum
    np.testing.assert_allclose([found.smallest, found.largest], [1, 50], rtol=1e-6)


def test_a_refresh_for_a_gpu_has_no_loop_over_the_matrix():
    order = np.random.default_rng(0).permutation(150**2)
    op = jaxcg.as_operator(poisson(150, 150)[order][:, order], backend="gpu")
    with setting_up(None, "gpu"):
        M = jaxcg.preconditioners.multigrid(op)
    text = jax.jit(type(M).refresh).trace(M, op).lower(lowering_platforms=("cuda",)).as_text()
    # The one loop of each level is Lanczos' method, which has twelve steps.
    assert occurrences(text, "while") == len(M.hierarchy.levels)
