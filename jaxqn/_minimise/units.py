"""The units of the unknowns: guessed for the first step, and measured from then on.

The *scale* of an entry is the size of a large move. It is a guess, which shapes the first step and
keeps later ones cautious. It is never evidence for a stop.

The *stiffness* of an entry is Bᵢᵢ, for the Hessian B, so that moving that entry alone can lower f
by gᵢ²/2Bᵢᵢ. It is measured, errs on the low side, and is zero until it has been.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, dot, largest
from jaxqn._base.blocks import clip, isfinite, maximum, minimum, where

# An entry gets a scale of its own only if it is this many times smaller than the largest.
SPREAD = 10.0
# Each pair keeps this share of a stiffness that it does not confirm...
FADING = 0.25
# ... and at most this multiple of its own bound, which only a rare chance makes so loose.
CHANCE = 1e6
# A step is nearly quadratic if the trapezoid rule misses its decrease by at most this share of yᵀs.
QUADRATIC = 0.1


def guess_scale(x: Array, fun: Array, grad: Array) -> Array:
    """The scale of each entry, from one point.

    An entry that is small because of its units has a gradient that is large to match. One that
    is small by accident has not, and shares the scale of the largest entry.
    """
    size = largest(x)
    # The move that changes f as much as doubling an average entry does.
    telling = where(grad == 0, size, divide(abs(grad * x).mean(), abs(grad)))
    own = minimum(size, SPREAD * maximum(abs(x), telling))
    # At the origin, the only length on offer is the distance at which f would vanish.
    to_zero = divide(abs(fun), largest(grad))
    shared = where(size > 0, size, where(to_zero > 0, minimum(to_zero, 1), 1))
    return where(own > 0, own, shared)


def first_diagonal(scale: Array, grad: Array) -> Array:
    """The diagonal H whose step moves x by its scale."""
    return scale * (scale * divide(1, largest(grad * scale)))


def reach(x: Array, scale: Array) -> Array:
    """The size of a large move from x."""
    return maximum(abs(x), scale)


def least_stiffness(y: Array, ys: Array) -> Array:
    """What any pair proves of a convex f: yᵢ² ≤ Bᵢᵢ·yᵀs, by Cauchy and Schwarz."""
    return where(ys > 0, y * divide(y, ys), 0)


def is_quadratic(decrease: Array, slope: Array, ys: Array, noise: Array) -> Array:
    """Whether the curvature held over a step with gᵀs = `slope`, by the trapezoid rule."""
    return isfinite(ys) & (abs(decrease + slope + ys / 2) <= QUADRATIC * ys + noise)


def after_step(stiffness: Array, y: Array, ys: Array, quadratic: Array, noise: Array) -> Array:
    """The stiffness at the end of a step.

    Only a step clear of noise measures it, and one that was not `quadratic` voids it.
    """
    bound = least_stiffness(y, ys)
    faded = clip(FADING * stiffness, bound, CHANCE * bound)
    return where(quadratic, where(ys > noise, faded, stiffness), 0)


def gain_of_one_entry(grad: Array, stiffness: Array) -> Array:
    """The most that moving a single entry can lower f."""
    unmeasured = (stiffness == 0) & (grad != 0)
    return largest(where(unmeasured, jnp.inf, grad * divide(grad, stiffness))) / 2


def gain_of_all_entries(grad: Array, stiffness: Array) -> Array:
    """The most that f can be lowered if the entries, all measured, do not interact."""
    return dot(grad, divide(grad, stiffness)) / 2
