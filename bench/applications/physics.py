"""Clusters, control and imaging. All randomness is seeded."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

from bench.applications.model import Model, pair_distances, runge_kutta_step


def lennard_jones():
    """A cluster of 13 atoms, from shaken sites of a cubic lattice."""

    def f(x):
        attraction = pair_distances(x.reshape(-1, 3)) ** -6
        return 4 * jnp.sum(attraction**2 - attraction)

    sites = 1.1 * np.array(list(itertools.product(range(3), repeat=3)))[:13]
    return Model(f, np.random.default_rng(0).normal(sites, 0.1).ravel())


def thomson():
    """Twenty charges on a sphere, from random directions."""

    def f(x):
        directions = x.reshape(-1, 3)
        charges = directions / jnp.linalg.norm(directions, axis=1, keepdims=True)
        return jnp.sum(1 / pair_distances(charges))

    return Model(f, np.random.default_rng(0).normal(size=60))


def _final_state(rate, state, controls, dt):
    def step(state, control):
        return runge_kutta_step(lambda state: rate(state, control), state, dt), None

    return jax.lax.scan(step, jnp.array(state, controls.dtype), controls)[0]


def pendulum_control():
    """Swing a pendulum up in four seconds, with a motor too weak to lift it directly."""

    def rate(state, torque):
        angle, speed = state
        return jnp.stack([speed, torque - 9.81 * jnp.sin(angle) - 0.1 * speed])

    def f(torques):
        angle, speed = _final_state(rate, [0, 0], torques, 0.1)
        return 100 * (angle - jnp.pi) ** 2 + 10 * speed**2 + 0.1 * jnp.sum(torques**2)

    return Model(f, np.zeros(40), bounds=(-4, 4))


def vehicle_control():
    """Drive a car to a point 50 m ahead and 10 m aside, choosing acceleration and steering."""

    def rate(state, control):
        (_, _, heading, speed), (acceleration, steering) = state, control
        turning = speed * jnp.tan(steering) / 2.7
        return jnp.stack(
            [speed * jnp.cos(heading), speed * jnp.sin(heading), turning, acceleration]
        )

    def f(x, goal):
        miss = _final_state(rate, [0, 0, 0, 10], x.reshape(-1, 2), 0.25) - goal
        return 10 * jnp.sum(miss**2) + 0.25 * jnp.sum(x**2)

    return Model(f, np.zeros(60), ([50, 10, 0, 0],))


def _mosaic():
    """Nine digits in a square. Data: Alpaydin, in the UCI Machine Learning Repository."""
    return datasets.load_digits().images[:9].reshape(3, 3, 8, 8).swapaxes(1, 2).reshape(24, 24)


def denoising():
    """Remove Gaussian noise from an image of digits by smoothed total variation."""

    def f(x, noisy):
        image = x.reshape(noisy.shape)
        down, across = jnp.diff(image, axis=0)[:, :-1], jnp.diff(image, axis=1)[:-1]
        variation = jnp.sum(jnp.sqrt(down**2 + across**2 + 0.01))
        return 0.5 * jnp.sum((image - noisy) ** 2) + variation

    noisy = np.random.default_rng(0).normal(_mosaic(), 2)
    return Model(f, noisy.ravel(), (noisy,), unimodal=True)


def deblurring():
    """Recover a non-negative image of digits from a blurred and noisy one."""

    def f(x, blur, observed):
        blurred = blur @ x.reshape(observed.shape) @ blur.T
        return jnp.sum((blurred - observed) ** 2) + 1e-3 * jnp.sum(x**2)

    pixels = np.arange(24)
    blur = np.exp(-0.5 * (pixels[:, None] - pixels) ** 2) / np.sqrt(2 * np.pi)
    observed = np.random.default_rng(0).normal(blur @ _mosaic() @ blur.T, 0.2)
    return Model(f, np.zeros(observed.size), (blur, observed), (0, np.inf), unimodal=True)


MODELS = [lennard_jones, thomson, pendulum_control, vehicle_control, denoising, deblurring]
