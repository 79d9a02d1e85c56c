"""Swing a pendulum up and hold it, by a warm-started solve at each step of a `scan`.

At rest upright the cost is zero, and 1 + cos θ loses its digits long before its slope does.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn

HORIZON, STEPS, DT, MOST_TORQUE = 30, 120, 0.05, 5.0
STARTS = np.array([[0.1, 0], [2, 0], [2.9, 0]])  # the angle and its rate


def _advance(state, torque):
    angle, rate = state
    rate = rate + DT * (torque - 9.81 * jnp.sin(angle) - 0.1 * rate)
    return jnp.stack([angle + DT * rate, rate])


def cost(torques, state):
    """What each solve minimises. The angle is zero at the bottom."""

    def step(state, torque):
        angle, rate = state = _advance(state, torque)
        return state, 10 * (1 + jnp.cos(angle)) + 0.1 * rate**2 + 0.01 * torque**2

    return jnp.sum(jax.lax.scan(step, state, torques)[1])


def is_upright(state):
    """Whether the pendulum rests at the top."""
    return bool(abs(jnp.cos(state[0]) + 1) < 1e-6 and abs(state[1]) < 1e-3)


def control(method, state):
    """Return the last state, and the status and evaluations of each solve."""

    def step(carry, _):
        state, plan = carry
        result = jaxqn.minimize(
            cost, plan, (state,), method=method, bounds=(-MOST_TORQUE, MOST_TORQUE)
        )
        plan = jnp.append(result.x[1:], result.x[-1])
        return (_advance(state, result.x[0]), plan), (result.status, result.nfev)

    first = state, jnp.zeros(HORIZON, state.dtype)
    (state, _), (status, nfev) = jax.lax.scan(step, first, length=STEPS)
    return state, status, nfev
