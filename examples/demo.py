"""Solve a large diffusion problem, differentiate the solve, and fit a classifier.

The classifier's data are the handwritten digits of Alpaydin and Kaynak, which scikit-learn ships.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse as sp
from sklearn.datasets import load_digits

import jaxcg


def diagonals(conductivity):
    """The diagonals of -div(conductivity grad), zero on the boundary, as SciPy's DIA format holds them."""
    k = jnp.pad(conductivity, 1, mode="edge")
    north, south, west, east = (
        (conductivity + side) / 2 for side in (k[:-2, 1:-1], k[2:, 1:-1], k[1:-1, :-2], k[1:-1, 2:])
    )
    beside = [-south, -east.at[:, -1].set(0), north + south + west + east, -west.at[:, 0].set(0), -north]
    return jnp.stack(beside).reshape(5, -1)


def diffusion(m):
    grid = np.linspace(0, 1, m)
    conductivity = jnp.exp(2 * np.outer(np.sin(7 * grid), np.cos(5 * grid)))
    A = sp.dia_array((np.asarray(diagonals(conductivity)), [-m, -1, 0, 1, m]), shape=(m * m, m * m))
    op, source = jaxcg.as_operator(A), jnp.full(m * m, 1 / m**2)
    M = jaxcg.preconditioners.auto(op)
    print(f"Diffusion with {m * m:,} unknowns, preconditioned by {M}")

    def mean_temperature(conductivity, op, M):
        temperature, info = jaxcg.cg(op.with_values(diagonals(conductivity)), source, M=M, rtol=1e-8)
        return temperature.mean(), info

    with_gradient = jax.jit(jax.value_and_grad(mean_temperature, has_aux=True))
    jax.block_until_ready(with_gradient(conductivity, op, M))
    start = time.perf_counter()
    (mean, info), gradient = jax.block_until_ready(with_gradient(conductivity, op, M))
    print(f"  {info}\n  solve and gradient in {time.perf_counter() - start:.2f} s, once compiled")
    # Scaling the conductivity by t scales the temperature by 1 / t.
    slope = jnp.sum(gradient * conductivity)
    print(f"  derivative along the conductivity {slope:.8f}; exactly {-mean:.8f}")
    assert info.converged and abs(slope / mean + 1) < 1e-6


def classifier():
    images, labels = load_digits(return_X_y=True)
    (train, test), (train_labels, test_labels) = np.split(images / 16, [1400]), np.split(labels, [1400])
    logits = lambda model, images: images @ model["weights"] + model["bias"]

    def loss(model):
        misfit = optax.softmax_cross_entropy_with_integer_labels(logits(model, train), train_labels).mean()
        return misfit + 1e-4 * jnp.sum(model["weights"] ** 2)

    model, info = jaxcg.minimize(loss, {"weights": jnp.zeros((64, 10)), "bias": jnp.zeros(10)})
    accuracy = jnp.mean(logits(model, test).argmax(1) == test_labels)
    print(f"Logistic regression on handwritten digits\n  {info}\n  held-out accuracy {accuracy:.1%}")
    assert info.converged and accuracy > 0.88


def main(small=False):
    with jax.enable_x64(True):
        diffusion(32 if small else 512)
    classifier()


if __name__ == "__main__":
    main()
