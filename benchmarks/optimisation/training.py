"""The optax transforms beside `optax.lbfgs` and Adam, which gets the best of a grid of learning rates.

python -m benchmarks.optimisation.training [logistic] [physics] [autoencoder] [minibatches]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer, load_digits

import jaxcg
from benchmarks.harness import race, report, timed
from examples import autoencoder as network
from examples import logistic_regression, physics_informed

RATES = (3e-3, 1e-2, 3e-2, 1e-1, 3e-1, 1.0)
MOST_STEPS = 20_000


def stepper(opt, loss):
    """Return a step that reuses the value and the gradient if the optimiser keeps them."""

    def step(params, state, **data):
        if optax.tree.get(state, "value") is None:
            value, grad = jax.value_and_grad(loss)(params, **data)
        else:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **data)
        updates, state = optax.with_extra_args_support(opt).update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **data
        )
        return optax.apply_updates(params, updates), state, value

    return step


def logistic_problems():
    features, labels = load_breast_cancer(return_X_y=True)
    yield "Breast cancer, 569 × 30", features - features.mean(0), labels.astype(float)
    rng = np.random.default_rng(0)
    latent, rotation = rng.standard_normal((2000, 100)), np.linalg.qr(rng.standard_normal((100, 100)))[0]
    labels = 1.0 * (latent @ rng.standard_normal(100) / 5 > rng.logistic(size=2000))
    yield "Correlated, 2,000 × 100", latent * np.geomspace(0.03, 30, 100) @ rotation, labels


@functools.partial(jax.jit, static_argnums=0)
def until(make, rate, target, most, data):
    """Train until the loss is at most `target`, and return the parameters and the steps."""
    opt, loss = make(rate), logistic_regression.loss
    step = stepper(opt, loss)

    def body(carry):
        _, params, state, _, k = carry
        after, state, value = step(params, state, **data)
        # An optimiser that knows the loss where it has arrived need not take another step to be told.
        known = optax.tree.get(state, "value", default=jnp.inf)
        return (
            jax.tree.map(lambda a, b: jnp.where(known <= target, a, b), after, params),
            after,
            state,
            jnp.minimum(value, known),
            k + 1,
        )

    params = {"weights": jnp.zeros(data["features"].shape[1]), "bias": jnp.zeros(())}
    end = jax.lax.while_loop(
        lambda c: (c[3] > target) & (c[4] < most), body, (params, params, opt.init(params), jnp.inf, 0)
    )
    return end[0], end[4]


def logistic():
    makers = {
        "newton_cg": lambda _: jaxcg.optax.newton_cg(),
        "hessian_free": lambda _: jaxcg.optax.hessian_free(),
        "nonlinear_cg": lambda _: jaxcg.optax.nonlinear_cg(),
        "optax.lbfgs": lambda _: optax.lbfgs(),
        "Adam": optax.adam,
    }
    rows = []
    for title, features, labels in logistic_problems():
        data = jax.device_put(dict(features=features, labels=labels))
        exact = logistic_regression.by_scikit_learn(features, labels)
        loss = functools.partial(logistic_regression.loss, **data)
        least = float(loss({"weights": exact.coef_[0], "bias": exact.intercept_[0]}))
        for excess in (1e-3, 1e-6):
            target, rate, fewest = least + excess, RATES[0], MOST_STEPS
            for trial in RATES:
                if (steps := int(until(optax.adam, trial, target, fewest, data)[1])) < fewest:
                    rate, fewest = trial, steps
            runs = {
                name: functools.partial(until, make, rate, target, MOST_STEPS, data)
                for name, make in makers.items()
            }
            found, seconds = race(runs)
            cells = [
                f"{1e3 * seconds[name]:,.1f} ({int(steps):,})" if loss(params) <= target else "not reached"
                for name, (params, steps) in found.items()
            ]
            rows.append([title, excess, *cells, rate])
    header = ["Data", "Excess loss", *(f"`{name}`" for name in list(makers)[:-1]), "Adam", "Its rate"]
    report("Logistic regression", header, rows)


def in_equal_time(train, score, ours, steps, peers, repeats):
    """Time `train(ours, 0.0, steps)`, and give each peer that long, at each of its learning rates."""
    ours_run = functools.partial(train, ours, 0.0, steps)
    found, seconds = race({"ours": ours_run}, repeats)
    rows = [["hessian_free", steps, seconds["ours"], *score(found["ours"])]]
    for name, (make, rates) in peers.items():
        train(make, rates[0], 1)
        count = 200
        for share in (0.2, 1.0):  # A short run sets the length of a longer one, and that of the real ones.
            count = int(
                count * share * seconds["ours"] / timed(functools.partial(train, make, rates[0], count))[1]
            )
        for rate in rates:
            params, spent = timed(functools.partial(train, make, rate, count))
            rows.append([f"{name}, rate {rate:g}" if rate else name, count, spent, *score(params)])
    return rows


def adam_with_decay(rate, steps):
    return optax.adam(lambda k: rate * (1 + jnp.cos(jnp.pi * k / steps)) / 2)


def physics():
    @functools.partial(jax.jit, static_argnums=0)
    def train(make, rate, steps):
        opt, params = make(rate, steps), physics_informed.initialise()
        step = stepper(opt, physics_informed.loss)
        return jax.lax.fori_loop(0, steps, lambda _, carry: step(*carry)[:2], (params, opt.init(params)))[0]

    score = lambda params: [float(physics_informed.loss(params)), float(physics_informed.error(params))]
    peers = {"Adam": (adam_with_decay, (1e-3, *RATES[:5])), "optax.lbfgs": (lambda *_: optax.lbfgs(), (0.0,))}
    ours = lambda *_: physics_informed.gauss_newton()
    rows = [
        row for steps in (300, 1000) for row in in_equal_time(train, score, ours, steps, peers, repeats=5)
    ]
    report("Physics-informed network", ["Optimiser", "Steps", "Seconds", "Loss", "Relative error"], rows)


def autoencoder():
    images, held_out = map(jnp.float32, network.digits())
    start = jax.tree.map(jnp.float32, network.initialise([64, 32, 16]))
    ours = lambda *_: jaxcg.optax.hessian_free(network.logits, network.cross_entropy)

    @functools.partial(jax.jit, static_argnums=0)
    def train(make, rate, steps):
        opt = make(jnp.float32(rate), jnp.float32(steps))
        step, size = stepper(opt, network.loss), 500 if make is ours else 100

        def body(k, carry):
            rows = jax.random.randint(jax.random.fold_in(jax.random.key(0), k), (size,), 0, len(images))
            return step(*carry, images=images[rows])[:2]

        return jax.lax.fori_loop(0, steps, body, (start, opt.init(start)))[0]

    def score(params):
        error = lambda images: float(jnp.mean((jax.nn.sigmoid(network.logits(params, images)) - images) ** 2))
        return [float(network.loss(params, images)), error(images), error(held_out)]

    rows = in_equal_time(train, score, ours, 100, {"Adam": (adam_with_decay, (1e-3, 3e-3, 1e-2))}, repeats=1)
    report("Autoencoder", ["Optimiser", "Steps", "Seconds", "Loss", "Squared error", "Held out"], rows)


def perceptron(params, x):
    return jnp.tanh(x @ params["W1"] + params["b1"]) @ params["W2"] + params["b2"]


def minibatch_problems():
    """Yield a title, the loss, the data, the outputs, the loss due to noise, and pairs of batch and steps."""
    images, labels = load_digits(return_X_y=True)
    cross_entropy = lambda out, y: optax.softmax_cross_entropy_with_integer_labels(out, y).mean()
    yield "Digits", cross_entropy, (images / 16, labels), 10, 0.0, ((8, 4000), (64, 4000), (512, 400))
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((20_000, 8)), 0.3 * rng.standard_normal((20_000, 1))
    y = np.sin(2 * x[:, :1]) + x[:, 1:2] * x[:, 2:3] / 2 + noise
    squared_error = lambda out, y: jnp.mean((out - y) ** 2)
    yield "Noisy regression", squared_error, (x, y), 1, np.mean(noise**2), ((32, 4000), (512, 400))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def on_minibatches(make, loss_fn, outputs, size, data, rate, steps, seed):
    """Train a perceptron with 32 hidden units. Return its loss on all the data, and the final state."""
    (x, y), (first, second, batches) = data, jax.random.split(jax.random.key(seed), 3)
    weights = lambda key, *shape: jax.random.normal(key, shape, x.dtype) / shape[0] ** 0.5
    start = dict(W1=weights(first, x.shape[1], 32), W2=weights(second, 32, outputs))
    start |= dict(b1=jnp.zeros(32, x.dtype), b2=jnp.zeros(outputs, x.dtype))
    loss = lambda params, x, y: loss_fn(perceptron(params, x), y)
    opt = make(jnp.float32(rate), jnp.float32(steps))
    step = stepper(opt, loss)

    def body(k, carry):
        rows = jax.random.randint(jax.random.fold_in(batches, k), (size,), 0, len(x))
        return step(*carry, x=x[rows], y=y[rows])[:2]

    params, state = jax.lax.fori_loop(0, steps, body, (start, opt.init(start)))
    return loss(params, x, y), state


def compare_on_minibatches(loss_fn, data, outputs, floor, size, steps):
    """Return the passes per step of `hessian_free`, its loss above `floor`, and three of Adam's."""

    def median(make, rate, steps):
        runs = [on_minibatches(make, loss_fn, outputs, size, data, rate, steps, seed) for seed in range(5)]
        return float(np.median([loss for loss, _ in runs]) - floor), [state for _, state in runs]

    ours, states = median(lambda *_: jaxcg.optax.hessian_free(perceptron, loss_fn), 0.0, steps)
    passes = steps + int(np.median([state.hvp_evaluations + state.value_evaluations for state in states]))
    best = lambda make, steps: min(median(make, rate, steps)[0] for rate in (1e-3, *RATES[:4]))
    constant = best(lambda rate, _: optax.adam(rate), steps)
    return [passes / steps, ours, constant, best(adam_with_decay, steps), best(adam_with_decay, passes)]


def minibatches():
    rows = []
    for title, loss_fn, data, outputs, floor, runs in minibatch_problems():
        data = [jnp.float32(a) if a.dtype == float else jnp.asarray(a) for a in data]
        for size, steps in runs:
            figures = compare_on_minibatches(loss_fn, data, outputs, floor, size, steps)
            rows.append([title, size, f"{steps:,}", *(f"{figure:.2g}" for figure in figures)])
    losses = ["`hessian_free`", "Adam", "Adam with decay", "The same, in as many passes"]
    report("Minibatches", ["Data", "Batch", "Steps", "Passes per step", *losses], rows)


def main(*names):
    for task in (logistic, physics, autoencoder, minibatches):
        if not names or task.__name__ in names:
            task()


if __name__ == "__main__":
    main(*sys.argv[1:])
