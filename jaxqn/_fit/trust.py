"""The step that minimises a quadratic model within a radius, and within bounds.

Steps are measured as u = Ds/‖r‖, where the scale D follows the lengths of J's columns, and changes
of the cost as shares of ‖r‖². Neither has units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base import control, triangular
from jaxqn._base.arrays import (
    diagonal_matrix,
    divide,
    dot,
    epsilon,
    matmul,
    times,
    transposed_times,
)
from jaxqn._fit import factors

# A damped step may miss the radius by this share, and gets this many tries to come so near.
LEEWAY, MAX_TRIES = 0.1, 12


class Quadratic(NamedTuple):
    """The model ½‖Ru + q‖², with R triangular."""

    R: Array
    q: Array

    @property
    def gain(self) -> Array:
        """How much lower than at u = 0 it can go."""
        return dot(self.q, self.q) / 2

    @property
    def gradient(self) -> Array:
        return transposed_times(self.R, self.q)

    def decrease(self, u: Array) -> Array:
        change = times(self.R, u)
        return -dot(change, self.q + change / 2)

    def minimum(self) -> Array:
        return -triangular.solve(self.R, self.q)

    def restricted(self, free: Array) -> "Quadratic":
        """The model with the other entries held at zero."""
        return _of_system(jnp.where(free[None, :], self.R, 0), self.q)

    def damped(self, damping: Array) -> "Quadratic":
        """The model plus ½·damping·‖u‖²."""
        below = diagonal_matrix(jnp.full_like(self.q, jnp.sqrt(damping)))
        return _of_system(jnp.concatenate([self.R, below]), jnp.pad(self.q, (0, self.q.size)))

    def plus(self, S: Array, error: float) -> tuple["Quadratic", Array]:
        """The model plus ½uᵀSu, made convex, and whether it was so.

        The relative `error` of S is added to the diagonal, or a singular model could be indefinite
        by that much, and its gain absurd.
        """
        tallest = jnp.max(jnp.abs(self.R), axis=0)
        lengths = tallest * jnp.sqrt(jnp.sum(divide(self.R, tallest[None, :]) ** 2, axis=0))
        units = jnp.hypot(lengths, jnp.sqrt(jnp.abs(jnp.diagonal(S))))
        inverse = divide(1, units)
        scaled = self.R * inverse[None, :]
        A = matmul(scaled.T, scaled) + S * inverse[:, None] * inverse[None, :]
        # No convex model has a larger entry. One that is noise must not hide the others' gain.
        A = jnp.clip(A, -1, 1) + diagonal_matrix((units == 0).astype(A.dtype) + error)
        R, q, definite = factors.convex(A, self.gradient * inverse, max(error, 16 * epsilon(A)))
        return Quadratic(R * units[None, :], q), definite


def _of_system(A: Array, b: Array) -> Quadratic:
    R, q, lengths, size = factors.factorise(A.T, b)
    return Quadratic(R * lengths[None, :], q * size)


class _Search(NamedTuple):
    model: Quadratic  # damped
    u: Array
    length: Array
    damping: Array
    low: Array
    high: Array
    tries: Array


def within_radius(model: Quadratic, radius: Array) -> tuple[Array, Quadratic]:
    """The best step no longer than about `radius`, and the damped model that it minimises.

    The damping comes from Newton's method on 1/‖u‖, kept in a bracket (Moré, 1978).
    """

    def misses(at: _Search) -> Array:
        short = (at.tries > 0) & (at.length < (1 - LEEWAY) * radius)
        return (short | ~(at.length <= (1 + LEEWAY) * radius)) & (at.tries < MAX_TRIES)

    def again(at: _Search) -> _Search:
        short = at.length < radius
        low, high = jnp.where(short, at.low, at.damping), jnp.where(short, at.damping, at.high)
        w = triangular.solve(at.model.R, divide(at.u, at.length), transposed=True)
        damping = at.damping + divide(divide(at.length, radius) - 1, dot(w, w))
        between = jnp.maximum(high / 1000, jnp.sqrt(low) * jnp.sqrt(high))
        damping = jnp.where((low < damping) & (damping < high), damping, between)
        damped = model.damped(damping)
        u = damped.minimum()
        return _Search(damped, u, length(u), damping, low, high, at.tries + 1)

    u, zero = model.minimum(), jnp.zeros_like(radius)
    high = divide(length(model.gradient), radius)
    undamped = _Search(model, u, length(u), zero, zero, high, jnp.int32(0))
    found = control.while_loop(misses, again, undamped, like=u)
    shortened = found.u * jnp.minimum(1, divide((1 + LEEWAY) * radius, found.length))
    return jnp.where(jnp.isfinite(found.length), shortened, 0), found.model


def length(u: Array) -> Array:
    """‖u‖, which is infinite for a step that is absurdly long."""
    return jnp.sqrt(dot(u, u))


def within_box(model: Quadratic, aim: Array, low: Array, high: Array) -> Array:
    """Go from zero towards `aim`, the minimum. Each entry that meets its bound stays there, and
    the others turn to their new minimum, so the model falls all the way."""
    Walk = tuple[Array, Array, Array]

    def leaves(walk: Walk) -> Array:
        _, aim, _ = walk
        return jnp.any((aim < low) | (aim > high))

    def turn(walk: Walk) -> Walk:
        u, aim, free = walk
        wall = jnp.clip(aim, low, high)
        shares = jnp.where(wall != aim, divide(wall - u, aim - u), 1)
        meets = (wall != aim) & ~(shares > jnp.min(shares))
        u = jnp.where(meets, wall, jnp.clip(u + jnp.min(shares) * (aim - u), low, high))
        rest = Quadratic(model.R, model.q + times(model.R, u)).restricted(free & ~meets)
        return u, jnp.where(free & ~meets, u + rest.minimum(), u), free & ~meets

    first = jnp.zeros_like(aim), aim, jnp.full(aim.shape, True)
    return control.while_loop(leaves, turn, first, like=aim)[1]
