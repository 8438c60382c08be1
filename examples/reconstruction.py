"""Train an unrolled network that restores blurred images with missing pixels (Aggarwal et al., 2019).

Each layer denoises the image with a small convolutional network, and then pulls it back toward the data by a
few CG steps on `(Hᵀ H + λ I) x = Hᵀ y + λ z`, where `H` blurs and masks, and `z` is the denoised image.
`jaxcg.unrolled_cg` differentiates those steps as they were taken, so training sees what the network computes.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg

SIDE, CHANNELS, LAYERS, CG_STEPS = 32, 8, 3, 6


def measure(image, mask):
    """`H`: average each pixel with its neighbours, and keep the pixels in `mask`."""
    for axis in (0, 1):
        image = (jnp.roll(image, 1, axis) + image + jnp.roll(image, -1, axis)) / 3
    return mask * image


def draw(rng, count):
    """Return images of overlapping rectangles, masks that keep half of the pixels, and noisy measurements."""
    images = np.zeros((count, SIDE, SIDE), np.float32)
    for image in images:
        for rows, columns in np.sort(rng.integers(0, SIDE, (6, 2, 2))):
            image[slice(*rows), slice(*columns)] += rng.uniform(0.2, 1)
    masks = np.float32(rng.random(images.shape) < 0.5)
    noise = np.float32(0.02 * rng.standard_normal(images.shape))
    return images, masks, jax.vmap(measure)(images, masks) + masks * noise


def initial_parameters(rng):
    kernel = lambda size, *channels: jnp.asarray(size * rng.standard_normal((*channels, 3, 3)), jnp.float32)
    return {
        "first": kernel(0.3, CHANNELS, 1),
        "last": kernel(0.01, 1, CHANNELS),
        "log_weight": jnp.float32(-3),
    }


def denoise(params, image):
    convolve = functools.partial(jax.lax.conv, window_strides=(1, 1), padding="SAME")
    features = jax.nn.relu(convolve(image[None, None], params["first"]))
    return image + convolve(features, params["last"])[0, 0]


def six_steps(A, b):
    return jaxcg.unrolled_cg(A, b, iterations=CG_STEPS)[0]


def reconstruct(params, mask, data, solve):
    H = functools.partial(measure, mask=mask)
    transposed = lambda y: jax.linear_transpose(H, data)(y)[0]
    weight, image = jnp.exp(params["log_weight"]), transposed(data)
    for _ in range(LAYERS):
        # Solve for the change in the denoised image, which makes that image the start of CG.
        z = denoise(params, image)
        image = z + solve(lambda v: transposed(H(v)) + weight * v, transposed(data - H(z)))
    return image


def loss(params, batch, solve=six_steps):
    images, masks, data = batch
    found = jax.vmap(lambda mask, y: reconstruct(params, mask, y, solve))(masks, data)
    return jnp.mean((found - images) ** 2)


def train(value_and_grad, params, rng, steps):
    """Run Adam, with new images at each step."""
    optimiser = optax.adam(1e-2)

    @jax.jit
    def update(params, state, grad):
        updates, state = optimiser.update(grad, state)
        return optax.apply_updates(params, updates), state

    state = optimiser.init(params)
    for _ in range(steps):
        params, state = update(params, state, value_and_grad(params, draw(rng, 8))[1])
    return params


def main(small=False):
    rng = np.random.default_rng(0)
    params, test = initial_parameters(rng), draw(rng, 8)
    value_and_grad = jax.jit(jax.value_and_grad(loss))
    before = value_and_grad(params, test)[0]
    params = train(value_and_grad, params, rng, 60 if small else 500)
    after = value_and_grad(params, test)[0]
    print(f"Mean squared error on unseen images: {before:.4f} before training, {after:.4f} after")
    print(f"The learnt weight λ is {jnp.exp(params['log_weight']):.3f}")
    assert after < 0.8 * before


if __name__ == "__main__":
    main()
