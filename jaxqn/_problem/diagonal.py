"""Measure the diagonal of the Hessian B, which a model can have wrong where it has not explored.

Every entry moves at once, by the length that gives it its share of the energy. Taking Bᵢᵢ as
|yᵢ/sᵢ|, again and again until the lengths hold, equilibrates the Hessian in a few probes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, dot, filled_like, once
from jaxqn._base.blocks import clip, isfinite, maximum, minimum, sqrt, where
from jaxqn._base.protocol import Point
from jaxqn._problem.probes import ALIKE, CLEARANCE, MAX_PROBES, Probe, Site
from jaxqn._problem.problem import Problem
from jaxqn._problem.scales import first_diagonal

# A rise that is steeper than this power of the distance is a wall.
WALL = 20


class Diagonal(NamedTuple):
    """The diagonal, as far as it has been measured. `jaxqn.optax` measures it too."""

    b: Array
    pending: Array  # the entries that have a slope, but no curvature yet
    flat: Array  # those on which f hardly depends, by any probe so far
    settled: Array

    @staticmethod
    def guessed(site: Site, guess: Array | float) -> "Diagonal":
        least = _softest(site) / site.reach / site.reach
        b = _in_range(maximum(where(isfinite(guess), abs(guess), 0), least))
        pending = site.grad != 0
        return Diagonal(b, pending, filled_like(pending, False), jnp.bool_(False))

    def move(self, site: Site) -> Array:
        """The next probe, which is downhill."""
        last_digits = min(16 * site.eps, site.eps**0.75) * abs(site.x)
        length = maximum(sqrt(site.energy / site.x.size / self.b), last_digits)
        return where(site.free, where(site.grad > 0, -length, length), 0)

    def after(self, probe: Probe, site: Site) -> "Diagonal":
        """Take in a probe, which counts if it was not too long.

        An entry is settled, for good, once its move stops growing or its gain is proved negligible.
        """
        (s, y, _, drop), b, g, share = probe, self.b, site.grad, site.energy / site.x.size
        energies, spent = abs(y * s), abs(y * s).sum()
        finite = isfinite(spent) & isfinite(drop)
        # High on an exponential wall, one entry's slope swamps those of all the others.
        finite &= ~((-drop > ALIKE * (abs(site.fun) + site.energy)) & (dot(y, s) > -WALL * drop))
        local = finite & (spent <= ALIKE * minimum(b * s * s, maximum(energies, share)).sum())
        # An entry whose gradient did not respond was moved too little. It first goes most of the
        # way to zero, where a plateau may end and f is still defined.
        room = 0.9 * abs(divide(site.x, s))
        longest = s * where((room > 10) & (room < CLEARANCE), room, CLEARANCE)
        found = maximum(abs(divide(y, s)), divide(divide(share, longest), longest))
        # By Cauchy and Schwarz, yᵢ² ≤ Bᵢᵢ·yᵀs for a convex f, which bounds an entry's gain.
        steady = 10 * energies >= minimum(b * s * s, share)
        steady |= CLEARANCE * divide(g, y) ** 2 * spent <= site.energy
        keep = (s == 0) | (~self.pending & (found < b) & ((g != 0) | (y == 0)))
        stopped = 2 * abs(s) <= abs(self.move(site))  # by a bound, so it cannot grow
        pending = self.pending & ~(local & ((steady & (y != 0)) | stopped))
        # A probe that was not finite shortens every move, so each must be measured again.
        pending |= ~finite & (g != 0)
        b = once(_in_range(where(finite, where(keep, b, found), CLEARANCE * b)))
        flat = self.flat | (b * site.reach * site.reach <= 4 * _softest(site))
        return Diagonal(b, pending, flat, local & ~pending.any())

    def inverse(self, site: Site) -> Array:
        """The diagonal H to go on with: a guess, unless the measurement has settled."""
        return where(self.settled, 1 / self.b, first_diagonal(site.reach, site.grad))

    def gain(self, grad: Array) -> Array:
        """The most that f can be lowered if the entries do not interact."""
        return dot(grad, grad / self.b) / 2

    def rounding(self, site: Site) -> Array:
        """What rounding x to its dtype can cost."""
        last_digit = where(site.free, site.eps * site.x, 0)
        return where(self.settled, dot(last_digit, self.b * last_digit) / 4, 0)


class Measuring(NamedTuple):
    """The loop that measures it from a `guess`, if that is `wanted`, after `nfev` evaluations."""

    problem: Problem
    site: Site
    guess: Array
    wanted: Array
    nfev: Array

    def first(self) -> tuple[Diagonal, Array]:
        return Diagonal.guessed(self.site, self.guess), self.nfev

    def going(self, state: tuple[Diagonal, Array]) -> Array:
        last = jnp.minimum(self.nfev + MAX_PROBES, self.problem.limits.maxfev)
        return self.wanted & ~state[0].settled & (state[1] < last)

    def ask(self, state: tuple[Diagonal, Array]) -> Array:
        site = self.site.tied_to(state[1])
        move = state[0].move(site)
        # An entry with no slope may rest on a bound, and has to move the other way.
        move = jnp.where(self.problem.region.free(site.x, -move), move, -move)
        return self.problem.near(site.x, move, site.grad)

    def tell(self, state: tuple[Diagonal, Array], point: Point) -> tuple[Diagonal, Array]:
        return state[0].after(self.site.probe(point), self.site.tied_to(state[1])), state[1] + 1

    def result(self, state: tuple[Diagonal, Array]) -> tuple[Diagonal, Array]:
        return state


def _softest(site: Site) -> Array:
    """The least Bᵢᵢ·reach² to assume at first: with less, a probe would not be a small move."""
    return site.energy / site.x.size / site.eps**0.5


def _in_range(b: Array) -> Array:
    """Both it and its reciprocal are then normal numbers."""
    tiny = float(jnp.finfo(b.dtype).tiny)
    return clip(b, tiny, 1 / tiny)
