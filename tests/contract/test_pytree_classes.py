"""Any pytree is a vector, also one of a class that converts its leaves or compares entry by entry.

The crashes that such a class causes come while tracing, so most tests only trace. `test_promises.py`
traces every solver.
"""

import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import preconditioners
from jaxcg.nonlinear.minimize import METHODS
from tests.contract.diagonal import cubes, first_update, solve, sum_of_cubes, times
from tests.contract.images import B, D, Image, StrictImage, X, dot, problem
from tests.contract.solvers import SOLVERS, misfit, names_with, tree_map
from tests.support import compilations

pytestmark = pytest.mark.float32


def requiring(fun, vectors=1):
    """Return `fun`, which insists on getting its first arguments in the caller's class."""

    def checked(*args):
        assert all(type(v) is StrictImage for v in args[:vectors])
        return fun(*args)

    return checked


def energy(x, d, b):
    return dot(x, times(d)(x)) / 2 - dot(x, b)


def assert_close(found, expected):
    assert type(found) is StrictImage
    for a, b in zip(found.channels, expected, strict=True):
        assert_allclose(a, b, rtol=1e-3, atol=1e-4)


def assert_traces(fun, leading=()):
    """Check, without compiling, that `fun()` returns a vector like `B` in the caller's class."""

    def channels():
        assert type(result := fun()) is StrictImage
        return result.channels

    assert [a.shape for a in jax.eval_shape(channels)] == [leading + b.shape for b in B]


def test_the_answer_is_in_the_class_and_a_second_call_compiles_nothing():
    assert_close(solve("cg", *problem())[0], X)
    with compilations() as compiled:
        assert_close(solve("cg", *problem())[0], X)
    assert not compiled


def test_a_batch_of_gradients_under_jit():
    d, b = problem()
    batch = tree_map(lambda a: jnp.stack([a, 2 * a]), b)
    slopes = jax.jit(jax.vmap(lambda b: jax.grad(cubes("cg", b))(jnp.float32(1), d)))(batch)
    assert_allclose(slopes, np.array([-3, -24]) * sum_of_cubes(D, B), rtol=1e-3)
    assert_traces(lambda: jax.vmap(lambda b: solve("cg", d, b)[0])(batch), leading=(2,))


def test_a_class_inside_plain_containers_and_inside_another_class():
    d, b = ({"outer": [Image(v, None, v.channels[0])]} for v in problem())
    x = jaxcg.compat.jax.cg(times(d), b)[0]
    assert jax.tree.structure(x) == jax.tree.structure(b)
    assert_close(x["outer"][0].channels[0], X)


@pytest.mark.parametrize("name", names_with("linear"))
def test_every_option_of_a_linear_solver_gets_the_callers_class(name):
    (d, b), solver = problem(), SOLVERS[name]
    given = dict(x0=b, M=requiring(lambda r: r), inner=requiring(dot, 2), null_space=[b])
    options = {option: value for option, value in given.items() if solver.has(option)}
    assert_traces(lambda: solver.solve(requiring(times(d)), b, **options)[0])


def test_history_callback_and_recycling():
    (d, b), seen = problem(), []
    options = dict(maxiter=5, history="iterates", callback=lambda x, _: seen.append(x))
    _, info = jaxcg.cg(times(d), b, deflate=jaxcg.Recycler.empty(b, 2), **options)
    assert_close(seen[-1], X)
    assert_close(tree_map(lambda a: a[-1], info.history.x), X)
    assert_traces(lambda: jaxcg.cg(times(d), b, deflate=info.recycler)[1].recycler.vectors, leading=(2,))
    assert_traces(lambda: jaxcg.Recycler.empty(b, 2).vectors, leading=(2,))
    assert_traces(lambda: jaxcg.cg(times(d), b, deflate=[b])[0])


def test_cgls_between_an_array_and_a_class():
    d, b = problem()
    spread = lambda t: tree_map(lambda a: t * a, d)
    x, _ = jaxcg.cgls(spread, b, 0.0, M="jacobi")
    assert_allclose(x, dot(d, b) / dot(d, d), rtol=1e-4)
    assert_traces(lambda: jaxcg.cgls(lambda v: dot(d, v), 1.0, b, M="jacobi")[0])


def test_logdet_traces_with_its_gradient():
    d, b = problem()
    logdet = lambda d: jaxcg.logdet(requiring(times(d)), jax.random.key(0), like=b, probes=2)[0]
    assert_traces(lambda: jax.grad(logdet)(d))


def test_linear_steps_by_hand():
    d, b = problem()
    state = jaxcg.linear.init(A := requiring(times(d)), b)
    assert_close(state.residual, B)
    for _ in range(3):
        state = jaxcg.linear.step(A, state)
    assert_close(state.x, X)


@jax.tree_util.register_pytree_node_class
class Weighting(jaxcg.Operator):
    def __init__(self, weights):
        self.weights = tree_map(jnp.asarray, weights)

    def tree_flatten(self):
        return (self.weights,), None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)

    def __call__(self, v):
        return times(self.weights)(v)


@pytest.mark.parametrize("name", ["cg", "cgls"])
def test_an_operator_of_the_callers(name):
    d, b = problem()
    solve = lambda d, b: getattr(jaxcg, name)(Weighting(d), b, M=Weighting(tree_map(jnp.ones_like, d)))[0]
    assert_traces(lambda: solve(d, b))
    # Its own constructor converts, whatever the vectors are.
    assert_traces(lambda: StrictImage(*jax.jvp(lambda b: solve(D, b), (B,), (B,))[1]))


@jax.tree_util.register_pytree_node_class
class WeightingWithDiagonal(Weighting):
    def diagonal(self):
        return self.weights


def test_preconditioners_by_name_for_an_operator_of_the_callers():
    d, b = problem()
    x, info = jaxcg.cg(WeightingWithDiagonal(d), b, M="jacobi")
    assert_close(x, X)
    assert info.iterations == 1
    assert_traces(lambda: jax.grad(lambda b: dot(jaxcg.cg(Weighting(d), b, M="chebyshev")[0], d))(b))


TAKING_PYTREES = [
    name
    for name in preconditioners.__all__
    if name.islower() and "like" in inspect.signature(getattr(preconditioners, name)).parameters
]


@pytest.mark.parametrize("name", TAKING_PYTREES)
def test_a_preconditioner_acts_as_on_a_list(name):
    """The vectors have one leaf, which `multigrid` needs."""
    build, weights = getattr(preconditioners, name), jnp.arange(1.0, 7.0)
    A = lambda scale: lambda v: tree_map(lambda a: scale * weights * a, v)
    v = StrictImage(jnp.cos(weights))
    M, plain = build(requiring(A(1)), like=v), build(A(1), like=list(v.channels))
    assert_close(pickle.loads(pickle.dumps(M)) @ v, plain(list(v.channels)))

    def traced():
        fresh = M.refresh(requiring(A(2)))
        solve = lambda v, M: jaxcg.cg(A(2), v, M=M)[0]
        results = fresh(v), solve(v, name), jax.jvp(lambda v: solve(v, fresh), (v,), (v,))[1]
        assert all(type(result) is StrictImage for result in results)

    jax.eval_shape(traced)


def test_a_given_diagonal():
    d, b = problem()
    M = preconditioners.jacobi(diagonal=d)
    assert_close(M(b), X)
    assert_close(M.diagonal(), [1 / a for a in D])
    assert_close(M.refresh(times(tree_map(lambda a: 2 * a, d)))(b), [x / 2 for x in X])
    assert_traces(lambda: preconditioners.chebyshev(times(d), diagonal=d)(b))


def test_curvature():
    d, b = problem()
    H = jaxcg.hessian(requiring(energy), b, d, b)
    G = jaxcg.gauss_newton(requiring(times(d)), requiring(lambda y: dot(y, y) / 2), b)
    assert_close(H(b), [d * b for d, b in zip(D, B, strict=True)])
    assert_close(G @ b, [d * d * b for d, b in zip(D, B, strict=True)])
    assert_traces(lambda: jaxcg.cg(H, b, M=preconditioners.jacobi(H))[0])


def test_minimize_with_bounds_a_mask_and_everything_watched():
    (d, b), seen = problem(), []
    x, info = jaxcg.minimize(
        requiring(lambda x, d: (energy(x, d, b), times(d)(x))),
        b,
        (d,),
        bounds=(StrictImage(-0.5, -np.inf), None),
        mask=requiring(lambda x: StrictImage(True, False)),
        stop=lambda x, value, grad: dot(grad, grad) + dot(x, x) < 0,
        has_aux=True,
        M=requiring(lambda v: v),
        history="iterates",
        maxiter=20,
        callback=lambda x, info: seen.append((x, info.aux)),
    )
    expected = np.maximum(X[0], -0.5), B[1]
    for found, aux in (x, info.aux), seen[-1]:
        assert_close(found, expected)
        assert_close(aux, [d * x for d, x in zip(D, expected, strict=True)])
    assert_close(tree_map(lambda a: a[-1], info.history.x), expected)
    assert_close(tree_map(abs, info.active), [[0, 1, 0], np.zeros((2, 2))])


def test_an_integer_leaf_is_held_fixed():
    def fit():
        x0 = StrictImage(B[0], np.int32([[0, 1], [2, 0]]))
        return jaxcg.minimize(lambda x: jnp.sum(x.channels[0][x.channels[1]] ** 2), x0, M=lambda v: v)[0]

    assert_traces(fit)


@pytest.mark.parametrize(
    "method",
    [
        jaxcg.NonlinearCG(beta=lambda g, old, d: dot(g, g) / dot(old, old) + 0 * dot(d, d)),
        jaxcg.NewtonCG(
            hvp=requiring(lambda x, v, d, b: times(d)(v), 2),
            preconditioner=requiring(lambda x, d, b: preconditioners.jacobi(diagonal=d)),
        ),
    ],
    ids=["beta", "hvp-and-preconditioner"],
)
def test_the_functions_of_a_method_get_the_callers_class(method):
    d, b = problem()
    assert_traces(lambda: jaxcg.minimize(energy, b, (d, b), method=method)[0])
    assert_traces(lambda: method.step(energy, method.init(energy, b, (d, b)), (d, b)).x)


@pytest.mark.parametrize("name", ["cg", "trust-ncg"])
def test_a_method_steps_by_hand(name):
    (d, b), method = problem(), METHODS[name]
    assert_traces(lambda: method.step(energy, method.init(energy, b, (d, b)), (d, b)).grad)


def test_residuals_and_aux_in_a_class_with_unknowns_in_an_array():
    d, b = problem()
    residual = lambda t: (tree_map(lambda d, b: t * d - b, d, b), d)
    fit = lambda t: jaxcg.least_squares(residual, t, has_aux=True, loss="huber")[1].aux
    assert_traces(lambda: jax.jvp(fit, (1.0,), (1.0,))[0])


def test_uncertainty():
    d, b = problem()
    residual = requiring(misfit(times(d), b))
    assert_close(jaxcg.standard_errors(residual, b, absolute_sigma=True), [1 / a for a in D])
    C = jax.eval_shape(lambda: jaxcg.covariance(residual, b, mask=StrictImage(True, False)))
    assert C.shape == (7, 7)


OPTAX = [name for name in jaxcg.optax.__all__ if name.islower()]


@pytest.mark.parametrize(("name", "frozen"), [*((name, True) for name in OPTAX), ("hessian_free", False)])
def test_an_optax_transform_updates_in_the_callers_class(name, frozen):
    d, b = problem()
    params = {"image": b, "other": StrictImage(*B)}
    on_image = lambda fun: lambda params: fun(params["image"])
    options = dict(
        value_fn=on_image(lambda x: energy(x, d, b)),
        model_fn=on_image(requiring(times(d))),
        loss_fn=lambda y: dot(y, y),
        curvature_fn=lambda params: lambda v: tree_map(lambda a: 2 * a, v),
    )
    optimiser = getattr(jaxcg.optax, name)(mask={"image": True, "other": not frozen})

    def update():
        state = optimiser.init(params)
        updates, after = optimiser.update(params, state, params, **options)
        assert jax.tree.structure(after) == jax.tree.structure(state)
        assert type(updates["other"]) is StrictImage
        return updates["image"]

    assert_traces(update)


def test_the_first_optax_update_on_a_quadratic():
    d, b = problem()
    # The step is along the gradient, to the least value on that line.
    g = [2 * d * (d * b - b) for d, b in zip(D, B, strict=True)]
    length = sum(np.sum(a**2) for a in g) / sum(2 * np.sum((d * a) ** 2) for d, a in zip(D, g, strict=True))
    assert_close(first_update("nonlinear_cg", d, b), [-length * a for a in g])


def test_a_stored_state_has_none_for_a_frozen_leaf_if_the_class_allows():
    _, b = problem(Image)
    state = jaxcg.optax.nonlinear_cg(mask=Image(True, False)).init(b)
    assert type(state.grad) is type(state.direction) is Image and state.direction.channels[1] is None


def test_mistakes_are_named_with_their_key_paths():
    d, b = problem()
    with pytest.raises(ValueError, match=r"`x0\['u'\]\[1\]` must have the shape of `b\['u'\]\[1\]`"):
        jaxcg.cg(lambda v: v, {"u": b}, {"u": StrictImage(B[0], B[0])})
    with pytest.raises(ValueError, match=r"structure of `b`.*StrictImage.*but has.*\bImage"):
        jaxcg.cg(times(d), b, Image(*B))
    with pytest.raises(TypeError, match="`b` must be an array to go with a matrix"):
        jaxcg.cg(np.eye(7), b)
    with pytest.raises(TypeError, match="`null_space` is a sequence of vectors"):
        jaxcg.cg(times(d), b, null_space=b)
    with pytest.raises(TypeError, match="`fun` must return a scalar, but returns a StrictImage"):
        jaxcg.minimize(lambda x: x, b)


def test_unrolled_cg_and_its_gradient():
    d, b = problem()
    solve = lambda b: jaxcg.unrolled_cg(requiring(times(d)), b, d, iterations=3, M=requiring(lambda r: r))[0]
    assert_close(solve(b), X)
    assert_traces(lambda: jax.grad(lambda b: dot(solve(b), d))(b))
