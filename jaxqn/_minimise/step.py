"""One quasi-Newton step: where to look first, and what to learn. `jaxqn.optax` takes it too."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, dot, largest, once
from jaxqn._base.blocks import maximum, minimum, where
from jaxqn._base.protocol import Point
from jaxqn._minimise import units
from jaxqn._models.base import Model, Secant
from jaxqn._search.line import Line, LineSearch, begin

# A step may move x by its own size, or by this many times the step before.
STEP_GROWTH = 4.0
# Beside the noise that was measured, a search allows for this many roundings of f.
ROUNDINGS = 100.0
# Powell's damping makes yᵀs this share of sᵀBs.
DAMPING = 0.2


class Stride(NamedTuple):
    """The last step, which suggests the next."""

    decrease: Array  # of f, if that was more than noise
    length: Array  # relative to the size of x

    @staticmethod
    def of(decrease: Array, length: Array, noise: Array) -> "Stride":
        return Stride(where(decrease > noise, decrease, 0), length)


class Footing(NamedTuple):
    """How finely a point is resolved."""

    rounding: Array  # how much the last digits of x change f, to first order
    noise: Array  # how much rounding, of f and of x, a search allows for
    floor: Array  # an entry below this share of its scale need only be accurate beside the rest

    @staticmethod
    def at(x: Array, fun: Array, grad: Array, scale: Array, eps: float) -> "Footing":
        leverage, size = abs(grad * x).sum(), largest(x / scale)
        # The root matters only for 16-bit floats.
        noise = min(ROUNDINGS * eps, eps**0.5) * (abs(fun) + leverage)
        return Footing(eps * leverage, noise, maximum(eps**0.25 * size, eps))

    def finest(self, x: Array, scale: Array) -> Array:
        """The size beside which a move of each entry counts in digits."""
        return maximum(abs(x), self.floor * scale)


class Aim(NamedTuple):
    """A search that is about to begin."""

    direction: Array
    length: Array  # of the direction, relative to the size of x
    line: Line


def aim(
    model: Model,
    search: LineSearch,
    point: Point,
    d: Array,
    *,
    scale: Array,
    eps: float,
    footing: Footing,
    last: Stride,
    fresh: Array,
    trusted: Array | bool,
    max_step: Array | None = None,
) -> Aim:
    """Begin a search along d. The first trial is cautious, unless d is `trusted` as it is."""
    d, slope = descent(point.grad, d)
    length = largest(d / units.reach(point.x, scale))
    digits = largest(d / footing.finest(point.x, scale))
    # A parabola that repeats the last decrease. The extra per cent lets the guess pass 1 once
    # convergence is superlinear.
    alpha = where(last.decrease > 0, 2.02 * divide(last.decrease, -slope), jnp.inf)
    alpha = where(fresh, minimum(1, alpha), model.first_trial(alpha))
    if not model.exact:
        alpha = minimum(alpha, longest(length, last.length))
    alpha = search.first_trial(where(trusted, 1, alpha))
    limit = None if max_step is None else divide(max_step, largest(d))
    return Aim(d, length, begin(point.fun, slope, alpha, footing.noise, divide(eps, digits), limit))


def descent(grad: Array, d: Array) -> tuple[Array, Array]:
    """d and its slope. Both are zero, which fails a search, if d overflowed or points uphill."""
    d = once(d)
    slope = dot(grad, d)
    descends = (slope < 0) & (slope > -jnp.inf)
    return where(descends, d, 0), where(descends, slope, 0)


def longest(length: Array, last_length: Array) -> Array:
    """The longest first trial along a direction of relative `length`."""
    return divide(maximum(1, STEP_GROWTH * last_length), length)


def secant(
    model: Model,
    s: Array,
    y: Array,
    ys: Array,
    sBs: Array,
    Bs: Array | None,
    taken: Array,
    fresh: Array,
) -> Secant:
    """The pair of a step, if it was `taken`. Given Bs, y moves towards it to make yᵀs positive."""
    if not model.definite:
        return Secant(s, y, ys, sBs, taken, fresh)
    if Bs is not None:
        curvature = dot(s, Bs)
        weight = (1 - DAMPING) * divide(curvature, curvature - ys)
        y = where(ys > 0, y, weight * y + (1 - weight) * Bs)
        ys = dot(y, s)
    return Secant(s, y, ys, sBs, taken & (ys > 0), fresh)
