"""The units of a problem, read from x, f and the gradient, so that nothing depends on them."""

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, largest

# An entry gets a scale of its own only if it is this many times smaller than the largest.
SPREAD = 10.0
# Evaluating f is assumed to lose this many roundings.
ROUNDINGS = 100.0


def typical_size(x: Array, fun: Array, grad: Array) -> Array:
    """For each entry of x, the size of a large move.

    An entry that is small because of its units has a gradient that is large to match. One that
    is small by accident has not, and shares the scale of the largest entry.
    """
    size = largest(x)
    # The move that changes f as much as doubling an average entry does.
    telling = jnp.where(grad == 0, size, divide(jnp.mean(jnp.abs(grad * x)), jnp.abs(grad)))
    own = jnp.minimum(size, SPREAD * jnp.maximum(jnp.abs(x), telling))
    # At the origin, the only length on offer is the distance at which f would vanish.
    to_zero = divide(jnp.abs(fun), largest(grad))
    shared = jnp.where(size > 0, size, jnp.where(to_zero > 0, jnp.minimum(to_zero, 1), 1))
    return jnp.where(own > 0, own, shared)


def first_diagonal(scale: Array, steepness: Array) -> Array:
    """The diagonal H whose step moves x by its typical size, if `steepness` is max|g·scale|."""
    return scale * (scale * divide(1, steepness))


def reach(x: Array, scale: Array) -> Array:
    """The size of a large move from x."""
    return jnp.maximum(jnp.abs(x), scale)


def magnitude(x: Array, scale: Array, eps: float) -> Array:
    """|x|, except that an entry near zero is only asked to be accurate beside the others."""
    floor = jnp.maximum(eps**0.25 * largest(x / scale), eps)
    return jnp.maximum(jnp.abs(x), floor * scale)


def rounding(eps: float) -> float:
    """The relative error of a computed f. The square root matters only for 16-bit floats."""
    return min(ROUNDINGS * eps, eps**0.5)


def noise(x: Array, fun: Array, grad: Array, eps: float) -> Array:
    """How much f can change by rounding: its own, and that of x."""
    return rounding(eps) * (jnp.abs(fun) + jnp.sum(jnp.abs(grad * x)))


def digits(d: Array, x: Array, scale: Array, eps: float) -> Array:
    """The largest entry of d, relative to x itself."""
    return largest(d / magnitude(x, scale, eps))
