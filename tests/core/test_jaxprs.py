"""No cache changes an answer, or keeps anything of the caller's alive."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg as sla
from jax import lax
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.core import jaxprs, staging
from jaxcg.core.staging import stage
from tests.support import A2, B2, X2, leak_checks, reuses_programs


def with_jvp(slope):
    """The identity, with a first derivative of 1 and a second that `slope` sets."""
    inner = jax.custom_jvp(jnp.ones_like)
    inner.defjvp(lambda x, dx: (inner(*x), slope * dx[0]))
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda x, dx: (f(*x), inner(*x) * dx[0]))
    return f


def with_vjp(slope):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (f(x), None), lambda _, g: (slope * g,))
    return f


def on_host(c):
    return jax.pure_callback(lambda: np.array(c), jax.ShapeDtypeStruct((), float))


# Each maps a scalar array `c` to a function of `t`, and gives that function's first three Taylor terms at 1.
FORMS = {
    "number": (lambda c: lambda t: float(c) * t, lambda c: (c, c, 0)),
    "view": (lambda c: lambda t: jnp.maximum(c, 0) * t, lambda c: (c, c, 0)),
    "jit": (lambda c: jax.jit(lambda t: jnp.sum(c[None] * t)), lambda c: (c, c, 0)),
    "loop": (lambda c: lambda t: lax.fori_loop(0, 2, lambda _, u: c * u, t), lambda c: (c * c, c * c, 0)),
    "ref": (lambda c: lambda t, ref=jax.new_ref(jnp.array(c)): ref[...] * t, lambda c: (c, c, 0)),
    "callback": (lambda c: lambda t: on_host(c) * t, lambda c: (c, c, 0)),
    "jvp": (with_jvp, lambda c: (1, 1, c)),
    "vjp": (with_vjp, lambda c: (1, c, 0)),
}


@staging.compiled
def reciprocal(product):
    """The least that stands for a solver: it goes through the same two caches, and compiles in no time."""
    return 1 / product(1.0)


def taylor_terms(solve):
    return solve(1.0), *jax.value_and_grad(jax.grad(solve))(1.0)


def test_random_sequences_of_solves_give_what_a_first_solve_gives():
    rng, c = np.random.default_rng(0), np.array(2.0)
    for form in rng.permutation(["jit", "jit", "jvp"]):
        c[...] = rng.integers(3, 9)
        f = FORMS[form][0](c)
        solve = lambda t, f=f: jaxcg.cg(lambda v: f(t) * v, jnp.ones(1), rtol=1e-12)[0][0]
        assert_allclose(found := taylor_terms(solve), of_reciprocal(*FORMS[form][1](float(c))))
    jax.clear_caches()
    assert_allclose(taylor_terms(solve), found, rtol=1e-14)


def of_reciprocal(f, df, ddf):
    return 1 / f, -df / f**2, 2 * df**2 / f**3 - ddf / f**2


@pytest.mark.parametrize("form", FORMS)
def test_random_sequences_of_calls_give_what_a_first_call_gives(form):
    (build, taylor), rng = FORMS[form], np.random.default_rng(list(FORMS).index(form))

    def derivatives(f):
        return taylor_terms(lambda t: reciprocal(stage(lambda v: f(t) * v, 1.0)))

    c = np.array(2.0)
    derivatives(build(c))
    for action in rng.permutation(["edit", "replace", "edit and restore"]):
        if action != "replace":
            old, c[...] = float(c), rng.integers(3, 9)
        if action != "edit":
            # The same value as an earlier call had, whose own array has changed since.
            c = np.array(float(rng.integers(9, 20)) if action == "replace" else old)
        assert_allclose(found := derivatives(build(c)), of_reciprocal(*taylor(float(c))), err_msg=action)
    jax.clear_caches()
    assert_allclose(derivatives(build(c)), found, rtol=1e-14)


def test_a_matrix_edited_after_one_solve_does_not_reach_another():
    B, C = A2.copy(), A2.copy()
    jaxcg.cg(jax.jit(lambda v: B @ v), B2)
    B *= 2
    assert_allclose(jax.jit(lambda: jaxcg.cg(jax.jit(lambda v: C @ v), B2)[0])(), X2)


def test_a_rule_of_the_callers_on_a_function_of_jax_is_not_taken_for_jaxs_own():
    def slope(rule):
        f = jax.custom_jvp(jax.nn.relu.fun)
        f.defjvps(lambda t, _, x: rule * t)
        return jax.grad(lambda t: reciprocal(stage(lambda v: f(t) * v, 1.0)))(1.0)

    assert [slope(2.0), slope(3.0)] == [-2, -3]


def test_an_operator_class_of_the_callers_is_never_stale():
    matrices = [A2]

    @jax.tree_util.register_static
    class Latest(jaxcg.Operator):
        def __call__(self, v):
            return matrices[-1] @ v

    op = Latest()
    assert_allclose(jaxcg.cg(op, B2)[0], X2)
    matrices.append(2 * A2)
    assert_allclose(jaxcg.cg(op, B2)[0], X2 / 2)


ACTIVATIONS = (
    "relu relu6 softplus silu gelu elu selu sigmoid log_sigmoid softmax log_softmax soft_sign".split()
)
UNDERSTOOD = {name: getattr(jax.nn, name) for name in ACTIVATIONS} | {
    "vmap of softmax": lambda x: jax.vmap(jax.nn.softmax)(A2 * x),
    "vmap": jax.vmap(jax.nn.softplus),
    "grad": jax.grad(lambda x: jnp.sum(jnp.tanh(x) * jax.nn.softplus(x))),
    "scan": lambda x: lax.scan(lambda c, row: (jax.nn.relu(c + row), c), x, A2)[1],
    "control": lambda x: lax.cond(x[0] > 0, jnp.sin, lambda x: lax.while_loop(jnp.all, jnp.floor, x), x),
    "checkpoint": jax.checkpoint(jnp.sin),
    "constants": lambda x: jax.jit(lambda x: jax.jit(lambda x: A2 @ x)(x) + B2)(x),
    "indexing": lambda x: jnp.pad(x, 1).at[np.arange(2)].add(jnp.sort(x))[np.array([1, 0])],
    "linalg": lambda x: jnp.linalg.solve(A2 + jnp.diag(x), x) * jnp.linalg.slogdet(A2 * x)[1],
    "signal": lambda x: jnp.fft.ifft(jnp.fft.fft(jnp.convolve(x, B2))),
    "random": lambda x: x + jax.random.normal(jax.random.key(0), (2,)),
    "special": lambda x: jax.scipy.special.xlogy(x, x) + jax.scipy.stats.norm.logcdf(x),
}


@reuses_programs
@pytest.mark.parametrize("fun", UNDERSTOOD.values(), ids=UNDERSTOOD)
def test_what_jax_itself_defines_shares_one_program(fun):
    first, second = (stage(lambda x, s=s: fun(s * x), B2) for s in (2.0, 3.0))
    assert first.program is second.program
    assert_allclose(second(B2), fun(3.0 * jnp.asarray(B2)), rtol=1e-13)


def test_a_jaxpr_that_cannot_be_read_is_compiled_anew(monkeypatch):
    monkeypatch.setattr(jaxprs, "_Listing", None)
    solve = lambda t: jaxcg.cg(jax.jit(lambda v: t * (A2 @ v)), B2)[0].sum()
    assert_allclose(jax.value_and_grad(solve)(2.0), [X2.sum() / 2, -X2.sum() / 4])
    assert stage(jnp.sin, B2).program is not stage(jnp.sin, B2).program


HOLDERS = {
    "closure": lambda d: jaxcg.cg(lambda v: d * v, B2),
    "jit": lambda d: jaxcg.cg(jax.jit(lambda v: jax.nn.relu(d * B2) * v), B2),
    "rule": lambda d: jax.grad(lambda t: jaxcg.cg(lambda v: with_jvp(d)(t * B2) * v, B2)[0][0])(1.0),
    "objective": lambda d: jaxcg.minimize(lambda x: jnp.sum(with_vjp(d)(x - 1) ** 2), B2, method="sr1"),
    "callback": lambda d: jaxcg.cg(A2, B2, callback=lambda x, info: d),
    "host": lambda d: jaxcg.cg(A2, B2, M=sla.LinearOperator((2, 2), lambda v: np.asarray(d) * v)),
    "preconditioner": lambda d: jaxcg.cg(lambda v: with_jvp(d)(B2) * v, B2, M="chebyshev"),
}


def is_freed(call, then=lambda: None):
    d = jnp.array([1.0, 2.0])
    alive = weakref.ref(d)
    jax.block_until_ready(call(d))
    del d
    then()
    # The first pass frees a `jit`, and the second what JAX had kept for it.
    gc.collect(), gc.collect()
    return alive() is None


def rule_in_jaxs_own_solver(d):
    return jax.grad(lambda t: jax.scipy.sparse.linalg.cg(lambda v: with_jvp(d)(t * B2) * v, B2)[0][0])(1.0)


@pytest.mark.parametrize("name", HOLDERS)
def test_the_callers_arrays_are_freed(name):
    # From 0.12.2 on, a cache of JAX's keeps the programs of each `custom_linear_solve`, which these two cases
    # pass through. Then all that can be shown is that no cache of ours keeps them.
    kept_by_jax = name in ("rule", "host") and not is_freed(rule_in_jaxs_own_solver)
    assert is_freed(HOLDERS[name], jax.clear_caches if kept_by_jax else lambda: None)


@pytest.mark.parametrize("wrap", [jax.nn.relu, with_jvp(1.0)], ids=["understood", "opaque"])
def test_a_closed_over_tracer_does_not_leak(wrap):
    with leak_checks():
        x = jax.jit(lambda d: jaxcg.cg(lambda v: wrap(d) * v, jnp.ones(2))[0])(B2)
    assert_allclose(x, 1 / B2)


@reuses_programs
def test_a_ref_is_read_at_each_call_and_under_jit():
    ref = jax.new_ref(jnp.array([2.0, 4.0]))
    solve = lambda: jaxcg.cg(jax.jit(lambda v: ref[...] * v + ref[0] * v), jnp.ones(2))[0]
    for run in solve, jax.jit(solve):
        for d in np.array([1.0, 3.0]), np.array([2.0, 3.0]):
            ref[...] = d
            assert_allclose(run(), 1 / (d + d[0]))

    def counting(v):
        ref[0] += 1
        return v

    with pytest.raises(TypeError, match="`A` may read a `Ref`"):
        jaxcg.cg(counting, B2)


def test_the_cache_is_bounded():
    call = staging.compiled(lambda v, key: key)
    first = stage(jnp.cos, np.ones(17))
    alive = weakref.ref(first.program)
    call(first, key=0)
    del first
    for key in range(staging._PROGRAMS_KEPT):
        call(None, key=key)
    gc.collect(), gc.collect()
    assert alive() is None


def test_a_failed_check_whose_exception_is_lost_leaves_nan(monkeypatch):
    monkeypatch.setattr(
        jax, "pure_callback", lambda _, answer, *args, **options: jnp.zeros(answer.shape, bool)
    )
    x, info = jax.jit(lambda b: jaxcg.cg(np.diag([1.0, 2, 3, 4, 5]), b, maxiter=1, check=True))(np.ones(5))
    staging._kept.cache_clear()
    assert np.isnan(x).all() and info.status == jaxcg.Status.MAX_ITERATIONS and not info.converged
