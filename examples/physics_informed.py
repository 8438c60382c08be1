"""A physics-informed network for `-u'' + u³ = f` on (-1, 1), with `u = 0` at both ends.

The loss is a sum of squares and very ill-conditioned. Adam levels off where Gauss-Newton CG goes on.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg

POINTS = np.cos(np.pi * (np.arange(64) + 0.5) / 64)


def exact(x):
    return jnp.sin(2 * jnp.pi * x) * jnp.exp(x)


def initialise(width=32, seed=0):
    rng = np.random.default_rng(seed)
    slopes = 3 * rng.standard_normal(width)
    params = dict(slopes=slopes, shifts=slopes * rng.uniform(-1, 1, width), weights=np.zeros(width))
    return jax.tree.map(jnp.asarray, params)


def network(params, x):
    return (1 - x**2) * (jnp.tanh(x * params["slopes"] + params["shifts"]) @ params["weights"])


def equation(u):
    slope = lambda f: lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]
    return jax.vmap(lambda x: u(x) ** 3 - slope(slope(u))(x))(POINTS)


def residuals(params):
    return equation(lambda x: network(params, x)) - equation(exact)


def mean_square(r):
    return jnp.mean(r**2)


def loss(params):
    return mean_square(residuals(params))


def error(params):
    x = jnp.linspace(-1, 1, 501)
    return jnp.linalg.norm(jax.vmap(network, (None, 0))(params, x) - exact(x)) / jnp.linalg.norm(exact(x))


def train(opt, params, steps):
    opt = optax.with_extra_args_support(opt)

    def step(_, carry):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, steps, step, (params, opt.init(params)))


def gauss_newton(inner_maxiter=200):
    return jaxcg.optax.hessian_free(residuals, mean_square, inner_maxiter=inner_maxiter, inner_rtol=1e-4)


def main(small=False):
    with jax.enable_x64():
        params, state = train(gauss_newton(), initialise(), 100 if small else 300)
        # Adam gets two gradients for each product that CG spent.
        steps = 2 * int(state.hvp_evaluations)
        by_adam, _ = train(optax.adam(optax.cosine_decay_schedule(1e-2, steps)), initialise(), steps)
        ours, theirs = float(error(params)), float(error(by_adam))
    print(f"Relative error: {ours:.1e} by Gauss-Newton CG, {theirs:.1e} by Adam")
    assert ours < theirs / 30


if __name__ == "__main__":
    main()
