"""When a solve has arrived, and when it has stalled.

The measure of arrival is the *gain*: how much lower f can still go. The model can be wrong where it
has not explored, so its word alone never ends a solve. The measured stiffness must agree, and
if progress stalls before it does, `check` measures the gain itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import dot, epsilon, largest
from jaxqn._base.protocol import Point

# Steps without a new lowest value or gain that make a stall.
PATIENCE = 10
# A decrease of at most this many roundings of f is no progress.
JITTER = 4
# The most relative error that f or its gradient is believed to have. More is a fault in f.
ROUGHEST = 1e-4
# The noise that was measured at one point says nothing after a longer step than this share of x.
NEARBY = 0.1
# If doubling an entry would change f by more than this share, only a check can end the solve.
LEVEL = 1e-5
# Below this, f may count as zero.
VANISHED = 1e-32


class Limits(NamedTuple):
    """The user's tolerances and budgets."""

    gtol: Array | None
    ftol: Array | None
    xtol: Array | None
    maxiter: Array
    maxfev: Array
    max_step: Array | None

    def is_valid(self) -> Array:
        valid = (self.maxiter >= 0) & (self.maxfev >= 1)
        for tolerance in (self.gtol, self.ftol, self.xtol):
            if tolerance is not None:
                valid &= tolerance >= 0
        return valid if self.max_step is None else valid & (self.max_step > 0)

    def small_gradient(self, grad_norm: Array) -> Array:
        return grad_norm <= (0 if self.gtol is None else self.gtol)

    def small_decrease(self, before: Array, after: Array) -> Array | bool:
        if self.ftol is None:
            return False
        return jnp.abs(before - after) <= self.ftol * jnp.maximum(jnp.abs(before), jnp.abs(after))

    def small_step(self, before: Array, after: Array) -> Array | bool:
        if self.xtol is None:
            return False
        return largest(after - before) <= self.xtol * largest(after)


class Monitor(NamedTuple):
    """What the stopping rule remembers."""

    start: Array  # f(x0)
    extent: Array  # the largest scale at x0
    noise: Array  # in f, as measured at the last stall
    lowest_fun: Array
    lowest_gain: Array
    idle: Array  # steps since either of those fell

    @staticmethod
    def at(fun: Array, extent: Array) -> "Monitor":
        """The monitor of a solve that starts from this value."""
        zero = jnp.zeros_like(fun)
        return Monitor(fun, extent, zero, fun, jnp.full_like(fun, jnp.inf), jnp.int32(0))

    def unit(self, fun: Array) -> Array:
        """The unit of f where its minimum is zero, and nothing becomes small beside f itself.

        Its fall serves, but only up to 1, since the fall from a wild start says nothing.
        """
        return jnp.minimum(jnp.abs(self.start - fun), 1)

    def after_step(self, fun: Array, length: Array) -> "Monitor":
        """The monitor after a step of this `length`, relative to the size of x."""
        lower = self.lowest_fun - fun > JITTER * epsilon(fun) * jnp.abs(fun)
        return self._replace(
            noise=jnp.where(length > NEARBY, 0, self.noise),
            lowest_fun=jnp.minimum(self.lowest_fun, fun),
            idle=jnp.where(lower, 0, self.idle + 1),
        )

    def after_gain(self, gain: Array) -> "Monitor":
        """Where f can no longer show progress, a falling gain still does."""
        progress = (self.idle == 0) | (gain < self.lowest_gain)
        return self._replace(
            lowest_gain=jnp.where(progress, gain, self.lowest_gain),
            idle=jnp.where(progress, 0, self.idle),
        )

    def at_check(self, noise: Array) -> "Monitor":
        return self._replace(
            noise=noise, lowest_gain=jnp.full_like(noise, jnp.inf), idle=jnp.int32(0)
        )


class Levels(NamedTuple):
    """The gains that count as none, in the units of f."""

    target: Array  # what the default rule aims for
    rounding: Array  # what rounding x to its dtype can cost
    slack: Array  # as much of that as is too small to try for
    noise: Array  # in the value of f
    ceiling: Array  # the most that an error of the gradient may leave

    @property
    def tolerance(self) -> Array:
        """A gain that need not be tried for."""
        return self.target + self.slack + jnp.minimum(self.noise, self.ceiling)

    @property
    def excusable(self) -> Array:
        """A gain that may be put down to noise, once it has been tried for in vain."""
        return self.target + self.rounding + 2 * self.noise + self.ceiling

    def is_zero(self, fun: Array, gain: Array) -> Array:
        """Whether f and the gain are both within rounding of zero, so that no valley hides more."""
        return jnp.maximum(jnp.abs(fun), gain) <= self.slack

    def is_met(self, fun: Array, gain: Array) -> Array:
        """The default rule."""
        return (gain <= self.target) | self.is_zero(fun, gain)

    def is_level(self, fun: Array, grad: Array, x: Array) -> Array:
        """Whether no entry slopes enough to be on the floor of a valley that the gain misses."""
        return (largest(grad * x) <= LEVEL * jnp.abs(fun)) | (
            jnp.abs(fun) <= self.target + self.slack
        )


def levels(point: Point, stiffness: Array, monitor: Monitor, eps: float) -> Levels:
    """The levels at a point."""
    size, unit = jnp.abs(point.fun), monitor.unit(point.fun)
    last_digit = eps * point.x
    rounding = dot(last_digit, stiffness * last_digit) / 4
    return Levels(
        target=target(point.fun, unit),
        rounding=rounding,
        slack=jnp.minimum(rounding, 3 * ROUGHEST * jnp.maximum(size, unit)),
        noise=monitor.noise,
        ceiling=jnp.maximum(max(ROUGHEST, eps) * size, ROUGHEST**2 * unit),
    )


def target(fun: Array, unit: Array | float) -> Array:
    """The gain to aim for: far below the rounding of f.

    That leaves room for a narrow valley, along which the gain is much more than any one entry
    shows. Where f is zero at the origin, or at infinity, it must first all but vanish beside its
    `unit`, since the minimum of a fit to small data is tiny too.
    """
    eps = epsilon(fun)
    nothing = jnp.minimum(max(eps**3, VANISHED) * unit, VANISHED)
    return jnp.where(jnp.abs(fun) <= nothing, nothing, max(eps**1.5, 1e-20) * jnp.abs(fun))


def as_noise(roughness: Array, fun: Array, monitor: Monitor) -> Array:
    """The noise that a search's `roughness` shows. Too large a jump is a wall, and shows none."""
    size = jnp.maximum(jnp.abs(fun), jnp.abs(monitor.start - fun))
    return jnp.where(roughness <= ROUGHEST * size, 8 * roughness, 0)


def has_vanished(monitor: Monitor, fun: Array, now: Levels) -> Array:
    """Whether an f that cannot be lowered is a hundred roundings of x from zero, or nothing."""
    unit = monitor.unit(fun)
    near = jnp.minimum(100 * now.rounding, ROUGHEST * unit)
    return jnp.abs(fun) <= jnp.maximum(near, epsilon(fun) ** 3 * unit)


def has_run_away(monitor: Monitor, point: Point, grad: Array, stalled: Array) -> Array:
    """Whether f falls for ever.

    Either f or x has reached the edge of the dtype's range, or a stall is only x outgrowing a
    narrow valley that still slopes down.
    """
    fun, size = point.fun, largest(point.x)
    edge = float(jnp.finfo(fun.dtype).max) ** 0.9
    far = size * epsilon(fun) ** 0.5 > monitor.extent
    sliding = stalled & far & (largest(grad * point.x) > -fun / 2)
    return (fun < -jnp.abs(monitor.start)) & ((fun < -edge) | (size > edge) | sliding)
