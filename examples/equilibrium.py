"""Train an equilibrium layer, whose output `z` solves `z = tanh(W z + U x + b)`, to tell two spirals apart.

`root` finds `z` for each point of a batch. Its derivative takes one linear solve, so training stores none of
the Newton steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg

WIDTH = 24


def spirals(count, rng):
    labels, turn = rng.integers(2, size=count), rng.uniform(1, 7, count)
    points = turn[:, None] * np.c_[np.cos(turn + np.pi * labels), np.sin(turn + np.pi * labels)]
    return (points + 0.2 * rng.standard_normal((count, 2))) / 3, labels


def predict(params, x):
    # A norm below 1 makes the layer a contraction, so that it has exactly one equilibrium.
    W = params["W"] * 0.9 / jnp.maximum(jnp.linalg.norm(params["W"]), 0.9)
    z, info = jaxcg.root(lambda z: z - jnp.tanh(W @ z + params["U"] @ x + params["b"]), jnp.zeros(WIDTH))
    return params["readout"] @ z, info


def loss(params, points, labels):
    logits, infos = jax.vmap(predict, (None, 0))(params, points)
    return optax.sigmoid_binary_cross_entropy(logits, labels).mean(), (
        jnp.mean((logits > 0) == labels),
        infos,
    )


def main(small=False):
    rng, optimiser = np.random.default_rng(0), optax.adam(0.05)
    shapes = {"W": (WIDTH, WIDTH), "U": (WIDTH, 2), "b": (WIDTH,), "readout": (WIDTH,)}
    params = {name: jnp.asarray(rng.standard_normal(shape)) for name, shape in shapes.items()}
    state = optimiser.init(params)

    @jax.jit
    def step(params, state, points, labels):
        grads, report = jax.grad(loss, has_aux=True)(params, points, labels)
        updates, state = optimiser.update(grads, state)
        return optax.apply_updates(params, updates), state, report

    for _ in range(200 if small else 600):
        # Each batch is new, so the accuracy is that on points which the layer has not seen.
        params, state, (accuracy, infos) = step(params, state, *spirals(32 if small else 128, rng))
    print(f"Accuracy {accuracy:.1%}. {infos}")
    assert accuracy > 0.9 and infos.converged.all()


if __name__ == "__main__":
    main()
