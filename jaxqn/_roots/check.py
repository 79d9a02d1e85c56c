"""What counts as a root, whatever the units of each equation and each unknown.

A residual that has fallen a long way proves nothing: x² + 1 does that from a distant start. So x
is a root only if every equation is small beside what the last digits of x do to it. That is
measured, by probes, since a Jacobian says the same of a pole.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._base.arrays import divide, largest, norm, once, select, times
from jaxqn._base.protocol import Point
from jaxqn._base.status import Status, first_that_holds
from jaxqn._base.triangular import entry
from jaxqn._roots import evidence
from jaxqn._roots.excursion import Trip
from jaxqn._roots.iterate import Position, RootIterate, Setup

# Probes move x by up to this many roundings. They come in opposite pairs, and there is more than
# one pair, since a move may cancel in a sum.
PROBE_DIGITS, PROBES = 32, 4
# Leaving a pole changes g by its own size, so a root must show clearly more.
CLEARLY = 3
# Noise changes g on both sides, by at least its size over this.
LOPSIDED = 32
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

    def result(self, state: tuple[Array, Array]) -> tuple[Array, Array, Candidate]:
        """Whether g is clearly below its jitter; whether it is, or has finally sunk into it; and
        the candidate for the next test, which is wanted if not."""
        (count, changes), candidate, eps = state, self.candidate, self.setup.problem.eps
        g, (one, other) = jnp.abs(candidate.there.point.fun), jnp.split(changes, 2)
        jitter = jnp.maximum(jnp.max(changes, axis=0), 0)
        lesser = jnp.where(jnp.minimum(one, other) < 0, jitter[None], jnp.minimum(one, other))
        # Beside a jump, g changes a lot on one side alone.
        jitter = jnp.where(g <= LOPSIDED * jnp.max(lesser, axis=0), jitter, 0)
        clear = CLEARLY * g <= jitter
        sunk = (g <= eps**0.5 * self.it.peak) & (g <= 2 * jitter)
        whole = count == PROBES
        found = whole & jnp.all(clear | (sunk & candidate.final))
        rest = candidate._replace(
            wanted=whole & ~found & candidate.final, nfev=candidate.nfev + count
        )
        return whole & jnp.all(clear), found, rest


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
        short = jnp.all(jnp.abs(g) <= self.setup.problem.eps**0.25 * self._units())
        found = short & ~linear[0] & jnp.any(linear[1::2] & linear[2::2])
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


def judge(
    setup: Setup, it: RootIterate, trip: Trip, clear: Array, found: Array, nfev: Array
) -> RootIterate:
    """Give a status, or say how to go on: from x, from the end of a trip, or by another trip."""
    limits, escapes, point = setup.problem.limits, it.escapes, trip.there.point
    away, met = escapes.wanted, trip.close & setup.is_met(point.fun)
    follows, excursion = once(away & (trip.lower | found | met)), away & ~escapes.bracket
    after = it.reaching(point, norm(point.fun), trip.alpha, follows)
    here = select(follows, trip.there, it.here)
    after = after._replace(
        here=here._replace(model=here.model.forgetful()), exact=it.exact | follows
    )
    after = select(away, after.afresh(setup.rule), it)

    spent = escapes.spent + jnp.where(excursion, trip.nfev - follows.astype(jnp.int32), 0)
    # A search that the budgets have cut short says nothing.
    stuck = it.stalled & ~follows & (nfev < limits.maxfev)
    last = ~escapes.bracket | away
    lost = excursion & (after.nit + spent < limits.maxiter)
    status = first_that_holds(
        (met | (clear & (limits.gtol is None)), Status.CONVERGED),
        (found, Status.PRECISION_LIMIT),
        (stuck & it.blocked & last, Status.NONFINITE),
        (stuck & (lost | (not setup.rule.monotone)), Status.LINE_SEARCH_FAILED),
    )
    escapes = after.escapes._replace(
        wanted=stuck,
        bracket=escapes.bracket & ~away,
        failures=escapes.failures + (excursion & ~follows).astype(jnp.int32),
        spent=spent,
        slow_steps=jnp.where(away, 0, after.escapes.slow_steps),
    )
    status = limits.status(status, after.nit + spent, nfev)
    return after._replace(nfev=nfev, status=status, due=stuck, stalled=stuck, escapes=escapes)
