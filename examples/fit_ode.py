"""Fit the four rates of a predator and its prey to noisy counts, through Diffrax's ODE solver."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxcg


def lotka_volterra(t, y, rates):
    prey, predators = y
    births, predation, deaths, growth = rates
    return jnp.stack([(births - predation * predators) * prey, (growth * prey - deaths) * predators])


def simulate(rates, times, solver):
    # The default adjoint has reverse mode only. `least_squares` sees that, and forms the Jacobian by rows.
    term, saved = diffrax.ODETerm(lotka_volterra), diffrax.SaveAt(ts=times)
    start = jnp.array([2.0, 1.0])
    return diffrax.diffeqsolve(term, solver, 0, times[-1], 0.1, start, rates, saveat=saved, max_steps=128).ys


def main(small=False):
    times, rates = np.linspace(0, 6, 10 if small else 40), jnp.array([1.1, 0.8, 0.9, 0.4])
    solver = diffrax.Euler() if small else diffrax.Tsit5()
    counts = simulate(rates, times, solver)
    counts += 0.02 * jax.random.normal(jax.random.key(0), counts.shape)
    fitted, info = jaxcg.least_squares(
        lambda rates: simulate(rates, times, solver) - counts, jnp.array([1.0, 1.0, 1.0, 0.5])
    )
    print(f"{info}\ntrue rates   {rates}\nfitted rates {fitted}")
    assert info.converged and np.allclose(fitted, rates, rtol=0.1)


if __name__ == "__main__":
    main()
