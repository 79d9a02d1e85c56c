"""What the linear model says of a point: whether it may be a root, and whether to trust it."""

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, largest, times
from jaxqn._base.protocol import Point

# A step of this many roundings of x is negligible.
LAST_DIGITS = 4
# A residual of this many roundings of x is safely above what probes can excuse. Below that, the
# terms of an equation may grow by no more than this factor in a step.
HIDDEN, CREEP = 256, 1.1
# An entry that each step changes by this share of itself is not settling on a nonzero value.
UNSETTLED = 0.05


def is_negligible(s: Array, x: Array, eps: float) -> Array:
    """Whether the step s changes only the last digits of x."""
    return jnp.all(jnp.abs(s) <= LAST_DIGITS * eps * jnp.abs(x))


def is_rounding(g: Array, J: Array, x: Array, eps: float) -> Array:
    """Whether, according to J, rounding x explains all of g."""
    return jnp.all(jnp.abs(g) <= times(jnp.abs(J), LAST_DIGITS * eps * jnp.abs(x)))


def outruns(point: Point, peak: Array, J: Array, x: Array, hidden: float) -> Array:
    """Whether x is so much larger than the best `point` that its rounding could hide that residual.

    No equation can be seen to hold better there, so only an excursion may pass through. Each is
    measured against its terms, and the `peak` of its residual. Rounding is taken to hide
    a share, `hidden`, of the terms.
    """
    before, after = (times(jnp.abs(J), jnp.abs(v)) for v in (point.x, x))
    units = peak + before

    def level(v: Array) -> Array:
        return largest(jnp.where(units > 0, divide(v, units), 0))

    return level(after) > jnp.maximum(CREEP * level(before), level(point.fun) / hidden)


def vanishing(x: Array, d: Array, extent: Array, eps: float) -> Array:
    """The entries that seem bound for zero, which has no last digits to settle in."""
    small = (x != 0) & (jnp.abs(x) <= eps**0.5 * largest(extent))
    return small & (jnp.abs(d) >= UNSETTLED * jnp.abs(x))


def has_underflowed(x: Array, g: Array, new_x: Array, new_g: Array) -> Array:
    """Whether g may have become zero by fading out on the way to infinity, as exp(-x) does.

    Refusing such a step loses no true root, since shorter steps approach it and probes confirm it.
    """
    return is_faint(largest(g)) & (largest(new_g) == 0) & (largest(new_x) > largest(x))


def is_faint(g: Array) -> Array:
    """Whether g is so small that a factor of it may be about to underflow."""
    return jnp.abs(g) < float(jnp.finfo(g.dtype).tiny) ** 0.5
