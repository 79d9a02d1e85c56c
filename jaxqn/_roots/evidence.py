"""What counts as a root, whatever the units of each equation and each unknown.

A residual that has fallen a long way proves nothing: x² + 1 does that from a distant start. So x
is a root only if every equation is small beside what the last digits of x do to it. That is
measured, by probes, since a Jacobian says the same of a pole.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._base.arrays import divide, largest, matmul
from jaxqn._base.protocol import Point

# A step of this many roundings of x is negligible.
LAST_DIGITS = 4
# Probes move x by up to this many roundings. There are several, since one may cancel in a sum.
PROBE_DIGITS, PROBES = 32, 4
# A residual of this many roundings of x is safely above what probes can excuse. Below that, the
# terms of an equation may grow by no more than this factor in a step.
HIDDEN, CREEP = 256, 1.1
# Leaving a pole changes g by its own size, so a root must show clearly more.
CLEARLY = 3
# Probes along the Newton step, in multiples of it: a short one backwards, then long ones to both
# sides. They come in several lengths, since g may by luck be far smaller than its noise.
ALONG = (-0.25, 16, -16, 2**10, -(2**10), 2**16, -(2**16))
# An entry that each step changes by this share of itself is not settling on a nonzero value.
UNSETTLED = 0.05

Residual = Callable[[Array], Array]


def is_negligible(s: Array, x: Array, eps: float) -> Array:
    """Whether the step s changes only the last digits of x."""
    return jnp.all(jnp.abs(s) <= LAST_DIGITS * eps * jnp.abs(x))


def is_rounding(g: Array, J: Array, x: Array, eps: float) -> Array:
    """Whether, according to J, rounding x explains all of g."""
    return jnp.all(jnp.abs(g) <= matmul(jnp.abs(J), LAST_DIGITS * eps * jnp.abs(x)))


def outruns(point: Point, peak: Array, J: Array, x: Array, hidden: Array) -> Array:
    """Whether x is so much larger than the best `point` that its rounding could hide that residual.

    No equation can be seen to hold better there, so only an excursion may pass through. Each is
    measured against its terms, and the `peak` of its residual. Rounding is taken to hide
    a share, `hidden`, of the terms.
    """
    before, after = (matmul(jnp.abs(J), jnp.abs(v)) for v in (point.x, x))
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
    return _is_faint(largest(g)) & (largest(new_g) == 0) & (largest(new_x) > largest(x))


def _is_faint(g: Array) -> Array:
    """Whether g is so small that a factor of it may be about to underflow."""
    return jnp.abs(g) < float(jnp.finfo(g.dtype).tiny) ** 0.5


def jitter(residual: Residual, x: Array, g: Array, eps: float) -> Array:
    """How much each equation changes with the last digits of x, from `PROBES` evaluations."""
    random = np.random.default_rng(0)
    shape = (PROBES // 2, x.size)
    moves = random.uniform(0.5, 1, shape) * random.choice([-1, 1], shape)
    moves = min(PROBE_DIGITS * eps, eps**0.5) * np.concatenate([moves, -moves])

    def change(move: Array) -> Array:
        moved = residual(x + move * x)
        usable = jnp.isfinite(moved) & ~((moved == 0) & _is_faint(g))
        return jnp.where(usable, jnp.abs(moved - g), 0)

    return jnp.max(lax.map(change, jnp.asarray(moves, x.dtype)), axis=0)


def is_root(g: Array, jitter: Array, peak: Array, stalled: Array, eps: float) -> Array:
    """Whether each equation is clearly below its jitter or, at a stall, has sunk into it."""
    sunk = stalled & (jnp.abs(g) <= eps**0.5 * peak) & (jnp.abs(g) <= 2 * jitter)
    return jnp.all((CLEARLY * jnp.abs(g) <= jitter) | sunk)


def is_straddled(
    residual: Residual, x: Array, g: Array, J: Array, d: Array, extent: Array, eps: float
) -> Array:
    """Whether g is rough within a short Newton step d, yet linear far to both sides of it.

    This finds a root among the stairs that rounding makes of exp(x) - 1.000001, which are far
    wider than the last digits of x. A jump in g is smooth on the near side, and does not pass.
    """
    units = matmul(jnp.abs(J), extent)
    short = jnp.all(jnp.abs(g) <= eps**0.25 * units)
    size = largest(divide(g, units))

    def is_linear(t: Array) -> Array:
        return jnp.all(jnp.abs(residual(x + t * d) - (1 - t) * g) <= jnp.abs(t) / 2 * size * units)

    linear = lax.map(is_linear, jnp.asarray(ALONG, x.dtype))
    return short & ~linear[0] & jnp.any(linear[1::2] & linear[2::2])
