"""Probes: evaluations around x, which itself stays put. `jaxqn.optax` makes them too.

A probe is long enough for its pair to be clear of noise, which the steps before a stall were not.
Its length is given by its *energy*, yᵀs, which has the units of f and none of x.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, dot, largest
from jaxqn._base.blocks import clip, isfinite, maximum, minimum, sqrt, where
from jaxqn._base.protocol import Point
from jaxqn._minimise import units

# The energy of a probe, over the gain that it must resolve.
LEVERAGE = 1e4
# Two energies or gains within this factor are alike.
LATITUDE = 100.0
# The most probes of each kind at one point.
MAX_PROBES = 20


class Probe(NamedTuple):
    """An evaluation at x + s. Its y is zero in entries that are not free, and inf where f is."""

    point: Point
    s: Array
    y: Array
    ys: Array
    slope: Array  # gᵀs


class Site(NamedTuple):
    """The point around which to probe."""

    x: Array
    grad: Array  # zero in the entries that are not free
    free: Array
    reach: Array
    eps: float

    def probe(self, point: Point) -> Probe:
        """What an evaluation shows."""
        s, y = point.x - self.x, where(self.free, point.grad - self.grad, 0)
        y = where(isfinite(point.fun), y, jnp.inf)
        return Probe(point, s, y, dot(y, s), dot(self.grad, s))


def at_least_tiny(energy: Array) -> Array:
    """The energy, kept clear of underflow."""
    return maximum(energy, float(jnp.finfo(energy.dtype).tiny) ** 0.75)


def softest(site: Site, energy: Array) -> Array:
    """The stiffness to assume at first, since with less a probe would not be a small move."""
    return _stiffness_for(site.eps**0.25 * site.reach, energy)


def stiffness_probe(site: Site, stiffness: Array, energy: Array) -> Array:
    """A downhill move that gives each entry the same share of the energy."""
    length = where(site.free, _lengths(site, stiffness, energy), 0)
    return where(site.grad > 0, -length, length)


def measure_stiffness(
    site: Site, stiffness: Array, pending: Array, energy: Array, probe: Probe
) -> tuple[Array, Array, Array]:
    """After a `stiffness_probe`: the stiffness, the entries still `pending`, and whether it is all.

    Taking it as |yᵢ/sᵢ| equilibrates the Hessian. An entry is settled, for good, once its move has
    stopped growing or its gain is proved negligible, by a probe that was not too long.
    """
    finite = isfinite(probe.ys)
    s, y = probe.s, where(finite, probe.y, 0)
    length = _lengths(site, stiffness, energy)
    # An entry whose gradient did not respond was moved too little.
    longest = maximum(LEVERAGE * length, site.eps**0.5 * largest(site.reach))
    # It first goes most of the way to zero, where a plateau may end and f is still defined.
    most = 0.9 * abs(site.x)
    longest = where(10 * length < most, minimum(longest, most), longest)
    found = maximum(abs(divide(y, s)), _stiffness_for(longest, energy))
    growth = where(s == 0, 1, _lengths(site, found, energy) / length) ** 2
    spent = abs(y * s).sum()
    local = finite & (spent <= LATITUDE * dot(length, stiffness * length))

    bound = units.least_stiffness(y, spent)
    steady = (growth**2 <= LATITUDE) | (LEVERAGE * site.grad * divide(site.grad, bound) <= energy)
    keep = (s == 0) | (~pending & (found < stiffness) & ((site.grad != 0) | (y == 0)))
    pending &= ~(local & ((steady & (bound > 0)) | (s == 0)))
    # A probe that was not finite shortens every move, so each must be measured again.
    pending |= ~finite & (site.grad != 0)
    stiffness = where(finite, where(keep, stiffness, found), LEVERAGE * stiffness)
    return _in_range(stiffness), pending, local & ~pending.any()


def newton_probe(
    site: Site, stiffness: Array, energy: Array, residual: Array, d: Array, s: Array, y: Array
) -> Array:
    """The next conjugate direction after the pair s, y, from the model's step d for `residual`.

    Where one entry promises much more than the whole model does, the stiffness gives the step.
    """
    d = where(site.free, d, 0)
    trusted = -dot(residual, d) * LATITUDE > 2 * units.gain_of_one_entry(residual, stiffness)
    d = where(trusted, d, -divide(residual, stiffness))
    d -= divide(dot(y, d), dot(y, s)) * s
    expected = maximum(abs(dot(residual, d)), dot(d, stiffness * d) / LEVERAGE)
    return d * sqrt(divide(energy, expected))


def stretch(ys: Array, energy: Array, quadratic: Array) -> Array:
    """The factor by which to lengthen a probe and try it again; 1 if its energy will do."""
    ratio = where(isfinite(ys), abs(ys) / energy, LEVERAGE)
    fits = (ratio >= 1 / LATITUDE) & ((ratio <= LATITUDE) | quadratic)
    return where(fits, 1, maximum(ratio, 1 / LEVERAGE) ** -0.5)


def _lengths(site: Site, stiffness: Array, energy: Array) -> Array:
    last_digits = min(16 * site.eps, site.eps**0.75) * abs(site.x)
    return maximum(sqrt(divide(energy / site.x.size, stiffness)), last_digits)


def _stiffness_for(length: Array, energy: Array) -> Array:
    return _in_range(energy / length.size / length / length)


def _in_range(stiffness: Array) -> Array:
    """Both it and its reciprocal are then normal numbers."""
    tiny = float(jnp.finfo(stiffness.dtype).tiny)
    return clip(stiffness, tiny, 1 / tiny)
