"""The probes of a point that may be a root."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._base.arrays import divide, largest, times
from jaxqn._base.protocol import Point
from jaxqn._base.triangular import entry
from jaxqn._roots import evidence, verdict
from jaxqn._roots.excursion import Trip
from jaxqn._roots.iterate import Position, RootIterate, Setup

# Probes move x by up to this many roundings. They come in opposite pairs, and there is more than
# one pair, since a move may cancel in a sum.
PROBE_DIGITS, PROBES = 32, 4
# Probes along the Newton step, in multiples of it: a short one backwards, then long ones to both
# sides. They come in several lengths, since g may by luck be far smaller than its noise.
ALONG = (-0.25, 16, -16, 2**10, -(2**10), 2**16, -(2**16))


class Candidate(NamedTuple):
    """A point that may be a root."""

    there: Position
    wanted: Array  # it is worth probing
    final: Array  # no step will come nearer
    nfev: Array


class Jitter(NamedTuple):
    """A loop that measures how much each equation changes with the last digits of x."""

    setup: Setup
    it: RootIterate
    candidate: Candidate

    def first(self) -> tuple[Array, Array]:
        g = self.candidate.there.point.fun
        return jnp.int32(0), jnp.zeros_like(g, shape=(PROBES, g.size))

    def going(self, state: tuple[Array, Array]) -> Array:
        affordable = self.candidate.nfev + state[0] < self.setup.problem.limits.maxfev
        return self.candidate.wanted & affordable & (state[0] < PROBES)

    def ask(self, state: tuple[Array, Array]) -> Array:
        problem, x = self.setup.problem, self.candidate.there.point.x
        random, shape = np.random.default_rng(0), (PROBES // 2, x.size)
        moves = random.uniform(0.5, 1, shape) * random.choice([-1, 1], shape)
        moves = min(PROBE_DIGITS * problem.eps, problem.eps**0.5) * np.concatenate([moves, -moves])
        return problem.region.clip(x + entry(jnp.asarray(moves, x.dtype), state[0]) * x)

    def tell(self, state: tuple[Array, Array], trial: Point) -> tuple[Array, Array]:
        """A probe that shows nothing, as one beyond the edge of the domain, counts as -1."""
        (x, g, *_), (count, changes) = self.candidate.there.point, state
        usable = jnp.isfinite(trial.fun) & ~((trial.fun == 0) & evidence.is_faint(g))
        change = jnp.where(usable & jnp.any(trial.x != x), jnp.abs(trial.fun - g), -1)
        rows = jnp.arange(PROBES, dtype=np.int32)[:, None]
        return count + 1, jnp.where(rows == count, change[None, :], changes)

    def result(self, state: tuple[Array, Array]) -> tuple[Array, Candidate]:
        """Whether g is clearly below its jitter, and the candidate for the next test if not."""
        (count, changes), candidate = state, self.candidate
        g, (one, other) = jnp.abs(candidate.there.point.fun), jnp.split(changes, 2)
        jitter = jnp.maximum(jnp.max(changes, axis=0), 0)
        lesser = jnp.where(jnp.minimum(one, other) < 0, jitter[None], jnp.minimum(one, other))
        jitter = jnp.where(verdict.is_two_sided(g, jnp.max(lesser, axis=0)), jitter, 0)
        clear = jnp.all(verdict.is_below_jitter(g, jitter))
        whole, nfev = count == PROBES, candidate.nfev + count
        return whole & clear, candidate._replace(wanted=whole & ~clear & candidate.final, nfev=nfev)


class Straddle(NamedTuple):
    """A loop that sees whether g is rough within a short Newton step, yet linear far to both sides.

    This finds a root among the stairs that rounding makes of exp(x) - 1.000001, which are far
    wider than the last digits of x. A jump in g is smooth on the near side, and does not pass.
    """

    setup: Setup
    it: RootIterate
    candidate: Candidate

    def first(self) -> tuple[Array, Array]:
        return jnp.int32(0), jnp.zeros(len(ALONG), bool)

    def going(self, state: tuple[Array, Array]) -> Array:
        affordable = self.candidate.nfev + state[0] < self.setup.problem.limits.maxfev
        return self.candidate.wanted & affordable & (state[0] < len(ALONG))

    def ask(self, state: tuple[Array, Array]) -> Array:
        there = self.candidate.there
        return self.setup.problem.region.clip(
            there.point.x + self._multiple(state) * there.direction
        )

    def tell(self, state: tuple[Array, Array], trial: Point) -> tuple[Array, Array]:
        t, g, units = self._multiple(state), self.candidate.there.point.fun, self._units()
        allowed = jnp.abs(t) / 2 * largest(divide(g, units)) * units
        linear = jnp.all(jnp.abs(trial.fun - (1 - t) * g) <= allowed)
        return state[0] + 1, state[1] | (
            linear & (jnp.arange(len(ALONG), dtype=np.int32) == state[0])
        )

    def result(self, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Whether it is, and the count of evaluations."""
        (count, linear), g = state, self.candidate.there.point.fun
        far, eps = jnp.any(linear[1::2] & linear[2::2]), self.setup.problem.eps
        found = verdict.is_on_a_stair(jnp.abs(g), self._units(), linear[0], far, eps)
        return found, self.candidate.nfev + count

    def _multiple(self, state: tuple[Array, Array]) -> Array:
        return entry(jnp.asarray(ALONG, self.it.size.dtype), state[0])

    def _units(self) -> Array:
        there = self.candidate.there
        return times(jnp.abs(there.model.J), jnp.maximum(self.it.extent, jnp.abs(there.point.x)))


def candidate(setup: Setup, it: RootIterate, due: Array, trip: Trip) -> Candidate:
    """The end of the `trip`, which is x itself if the solve has not left the descent."""
    away, there = it.escapes.wanted, trip.there
    wanted = due & (trip.close | ~away) & ~setup.is_met(there.point.fun)
    return Candidate(there, wanted, away | it.stalled, it.nfev + trip.nfev)
