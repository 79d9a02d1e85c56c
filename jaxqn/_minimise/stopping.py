"""When to stop, when to restart, and what may be claimed.

The model can be wrong in directions that it has not explored, so its word alone never ends a
solve. Either the gradient or the value backs it up, or the solve goes on until it stalls. A stall
is then checked by a restart: if a fresh model gains nothing either, the solve is over.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, epsilon, largest
from jaxqn._minimise import units

# Steps without a new lowest value or gradient that make a stall. One that moves x only in its
# last digits counts three times.
PATIENCE = 10
LAST_DIGITS = 4
# A solve that restarts keep rescuing is too ill-conditioned for one fruitless restart to prove
# anything. After many more, it is only crawling, as it does along a wrong gradient.
CREDIBLE_RESTARTS, MAX_RESTARTS = 20, 100
# A restarted model is reported once x has moved this far, relatively, under it.
TRUSTED_TRAVEL = 0.01


class Limits(NamedTuple):
    """The user's tolerances and budgets."""

    gtol: Array | None
    ftol: Array | None
    xtol: Array | None
    maxiter: Array
    maxfev: Array

    def is_valid(self) -> Array:
        valid = (self.maxiter >= 0) & (self.maxfev >= 1)
        for tolerance in (self.gtol, self.ftol, self.xtol):
            if tolerance is not None:
                valid &= tolerance >= 0
        return valid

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
    """What the stopping rules remember. Lengths are relative to the size of x."""

    start: Array  # f(x0)
    peak: Array  # f(x0), or more if an earlier solve came down from higher
    extent: Array  # the typical size of x0
    decrease: Array  # what the last step gained, if that was more than noise
    last_length: Array
    lowest_fun: Array
    lowest_sensitivity: Array
    stalls: Array
    restarts: Array
    checkpoint: Array  # f at the last stall
    travel: Array  # since the last stall
    stationary: Array  # the probe after the last stall found a minimum along its line

    @staticmethod
    def blank(dtype: jnp.dtype) -> "Monitor":
        zero, infinity = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
        return Monitor(
            start=infinity, peak=-infinity, extent=zero, decrease=zero, last_length=zero,
            lowest_fun=infinity, lowest_sensitivity=infinity, stalls=jnp.int32(0),
            restarts=jnp.int32(0), checkpoint=infinity, travel=infinity,
            stationary=jnp.bool_(False),
        )  # fmt: skip

    @property
    def checking(self) -> Array:
        """Whether the solve has stalled before."""
        return self.restarts > 0

    @property
    def trusts_model(self) -> Array:
        """Whether the model has seen more than rounding noise since its restart."""
        return self.travel > TRUSTED_TRAVEL

    def at_start(self, fun: Array) -> "Monitor":
        # An earlier solve's peak only counts while it is plausible for this f.
        peak = jnp.clip(self.peak, fun, jnp.abs(fun) / epsilon(fun))
        return self._replace(start=fun, peak=peak, decrease=jnp.abs(fun), lowest_fun=fun)

    def after_step(self, fun: Array, decrease: Array, noise: Array, length: Array) -> "Monitor":
        lower = self.lowest_fun - fun > LAST_DIGITS * epsilon(fun) * jnp.abs(fun)
        return self._replace(
            decrease=jnp.where(decrease > noise, decrease, 0),
            last_length=length,
            lowest_fun=jnp.minimum(self.lowest_fun, fun),
            stalls=jnp.where(lower, 0, self.stalls + 1),
            travel=self.travel + length,
        )

    def after_lull(self, sensitivity: Array, tiny: Array) -> "Monitor":
        """Where f can no longer show progress, a falling gradient still does."""
        stalls = jnp.where(sensitivity < self.lowest_sensitivity, 0, self.stalls)
        return self._replace(
            lowest_sensitivity=jnp.minimum(self.lowest_sensitivity, sensitivity),
            stalls=stalls + 2 * tiny.astype(jnp.int32),
        )

    def after_stall(self, fun: Array) -> "Monitor":
        return self._replace(
            lowest_sensitivity=jnp.full_like(fun, jnp.inf),
            stalls=jnp.int32(0),
            restarts=self.restarts + 1,
            checkpoint=fun,
            travel=jnp.zeros_like(fun),
        )

    def is_stuck(self, fun: Array, eps: float) -> Array:
        """Whether, at a stall, another restart is pointless."""
        no_gain = self.checkpoint - fun <= units.rounding(eps) * jnp.abs(fun)
        return no_gain | (self.restarts >= MAX_RESTARTS)

    @property
    def has_evidence(self) -> Array:
        """Whether being stuck means being at a minimum."""
        return self.stationary & (self.restarts < CREDIBLE_RESTARTS)


def is_flat(fun: Array, sensitivity: Array) -> Array:
    """Whether, to first order, no large move changes the leading half of f's digits.

    `sensitivity` is the most that a large move of one entry changes f.
    """
    return sensitivity <= epsilon(fun) ** 0.5 * jnp.abs(fun)


def is_close(length: Array) -> Array:
    """Whether a step of this relative length is short enough for the default test to apply."""
    return length <= epsilon(length) ** 0.4


def has_converged(
    monitor: Monitor, fun: Array, sensitivity: Array, slope: Array, digits: Array
) -> Array:
    """The default test, on the gradient as the model measures it: a short next step, d = -Hg.

    `slope` is gᵀd, and `digits` the largest entry of d relative to x itself.
    """
    eps, size, fall = epsilon(fun), jnp.abs(fun), monitor.peak - fun
    settled = (-slope <= eps * size) & is_flat(fun, sensitivity)
    # Where the minimum is zero, nothing becomes small beside f, and x must settle instead.
    exact = (digits <= max(eps, 1e-12)) & (monitor.last_length <= max(16 * eps, 1e-6))
    exact &= (size <= eps * fall) & (-slope >= size / 10)
    # Where x is zero too, or the Hessian singular, that takes for ever, and f must vanish.
    vanished = size <= max(eps**3, 1e-32) * fall
    return (slope < 0) & (settled | exact | vanished)


def probe_length(eps: float) -> float:
    """The relative length of the first trial after a stall: short, yet well clear of noise."""
    return eps ** (1 / 3)


def probe_finds_minimum(linear: Array, curvature: Array, noise: Array, eps: float) -> Array:
    """Whether a probe s, with gᵀs = `linear` and yᵀs = `curvature`, puts a minimum at its origin.

    A wrong gradient fails this, since its slope does not turn, and so does a kink, where the
    slope turns by no more than its own size.
    """
    share = divide(-linear, curvature)
    near = share * probe_length(eps) <= eps**0.5
    return (curvature > 0) & (near | (-share * linear <= noise))


def has_run_away(monitor: Monitor, size: Array, fun: Array) -> Array:
    """Whether f has fallen, or x of this `size` has grown, to the edge of the dtype's range."""
    edge = float(jnp.finfo(fun.dtype).max) ** 0.9
    return (fun < -jnp.abs(monitor.start)) & ((fun < -edge) | (size > edge))


def has_slid_away(monitor: Monitor, size: Array, fun: Array, sensitivity: Array) -> Array:
    """Whether a stall is only x outgrowing the width of a valley that still slopes down."""
    far = size * epsilon(fun) ** 0.5 > monitor.extent
    return far & (fun < -jnp.abs(monitor.start)) & (sensitivity > -fun / 2)
