"""An extended likelihood of a small peak on a falling background, with its centre in a box."""

import jax.numpy as jnp
import numpy as np

LOW, HIGH, WIDTH, EVENTS = 100.0, 160.0, 2.0, (60, 1000)
START = np.array([10.0, 500, 124, 20])
BOUNDS = np.array([0.0, 0, 110, 1]), np.array([np.inf, np.inf, 140, np.inf])


def objective(p, masses):
    """The unknowns are the two yields, the peak's centre and the background's decay length."""
    signal, background, centre, decay = p
    peak = jnp.exp(-(((masses - centre) / WIDTH) ** 2) / 2) / (WIDTH * (2 * np.pi) ** 0.5)
    slope = jnp.exp((LOW - masses) / decay) / (decay * -jnp.expm1((LOW - HIGH) / decay))
    return signal + background - jnp.sum(jnp.log(signal * peak + background * slope))


def simulate(rng):
    """The masses of one experiment, whose peak is at 125."""
    background = LOW - 30 * np.log1p(rng.random(EVENTS[1]) * np.expm1((LOW - HIGH) / 30))
    return np.r_[rng.normal(125, WIDTH, EVENTS[0]), background]


def is_found(x):
    """Whether a fit has the peak."""
    return (abs(x[..., 2] - 125) < 3) & (x[..., 0] > 10)
