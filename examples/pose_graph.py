"""A robot drives laps, and its odometry drifts. Recover its path from the places that it recognises.

Each measurement says where one pose lies as seen from another. The residuals say nothing about their
sparsity: `M="auto"` finds it, and factorises `JᵀJ` at the steps where that pays.
"""

import jax.numpy as jnp
import numpy as np

import jaxcg

# The noise in a measurement: forward, to the left, and in the heading.
NOISE = np.array([0.02, 0.02, 0.02])


def relative(poses, first, second, xp):
    """Return each `second` pose, as (x, y, heading), in the frame of the `first`."""
    x, y, turn = (poses[second] - poses[first]).T
    cos, sin = xp.cos(poses[first, 2]), xp.sin(poses[first, 2])
    return xp.stack([cos * x + sin * y, cos * y - sin * x, turn], axis=1)


def dead_reckoning(start, odometry):
    headings = start[2] + np.cumsum(np.append(0, odometry[:, 2]))
    steps = (odometry[:, 0] + 1j * odometry[:, 1]) * np.exp(1j * headings[:-1])
    places = start[0] + 1j * start[1] + np.cumsum(np.append(0, steps))
    return np.c_[places.real, places.imag, headings]


def main(small=False):
    lap, laps = (40, 3) if small else (200, 15)
    count, rng = lap * laps, np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(count) / lap
    truth = np.c_[lap / 6 * np.cos(angles), lap / 6 * np.sin(angles), angles + np.pi / 2]

    # The robot measures each step, and at every fifth recognises where it was one lap earlier.
    first = np.r_[: count - 1, : count - lap : 5]
    second = np.r_[1:count, lap:count:5]
    seen = relative(truth, first, second, np) + NOISE * rng.standard_normal((len(first), 3))
    start = dead_reckoning(truth[0], seen[: count - 1])

    def residual(poses):
        return (relative(poses, first, second, jnp) - seen) / NOISE, (poses[0] - truth[0]) / NOISE

    poses, info = jaxcg.least_squares(residual, start, M="auto")
    before, after = (
        np.linalg.norm((path - truth)[:, :2], axis=1).mean() for path in (start, np.asarray(poses))
    )
    print(f"{info}\nMean distance from the true path: {before:.2f} by odometry alone, and {after:.2f} now")
    assert info.converged and after < before / 2


if __name__ == "__main__":
    main()
