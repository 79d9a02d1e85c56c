"""The line search along φ(α) = f(x + αd), as a pure step function without branches.

The caller evaluates φ and φ' at `line.alpha` and passes them to `LineSearch.step`, which says
whether the search is over and, if not, where to look next. The kinds of search differ only in
what they accept and where they go next.
"""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import once, select

Scalar = Array | float

# A step with |φ'| this far below |φ'(0)| gives a usable secant pair, whatever c2 asked for.
LOOSE_C2 = 0.9
# By then the step has grown by a factor of 1e63, and φ is taken to fall for ever.
MAX_EXTRAPOLATIONS = 14
# A change of φ this many times more than its slopes allow is noise.
JUMP = 100.0


class Trial(NamedTuple):
    """φ and φ' at one step length."""

    alpha: Array
    value: Array
    slope: Array


class Reading(NamedTuple):
    """What the caller found at the trial point."""

    value: Array  # φ
    slope: Array  # φ'
    linear: Array | None = None  # the change of φ to first order, if the path is not straight
    ceiling: Scalar = jnp.inf  # a value that rounding noise never excuses exceeding


class Line(NamedTuple):
    """A search in progress."""

    value: Array  # φ(0)
    slope: Array  # φ'(0)
    noise: Array  # differences of φ below this are rounding
    resolution: Array  # differences of α below this do not move x
    limit: Array | None  # the longest step allowed
    alpha: Array  # the next trial
    low: Trial  # the longest step known to be too short
    high: Trial  # the shortest step known to be too long; α is infinite until there is one
    best_alpha: Array
    best_value: Array
    trials: Array
    roughness: Array  # the noise that the values of φ have shown beside its slopes
    retreating: Array  # the search gave up, and the next trial returns to its best point
    endless: Array  # ... because φ falls for ever

    @property
    def bracketed(self) -> Array:
        """Whether a step has been too long."""
        return self.high.alpha < jnp.inf

    @property
    def blocked(self) -> Array:
        """Whether the step that was too long met NaN or inf."""
        return self.high.value == jnp.inf

    def is_lowered(self, trial: Trial) -> Array:
        """Whether the trial is below φ(0) by more than noise."""
        return trial.value < self.value - self.noise


class Verdict(NamedTuple):
    """What a trial decided."""

    over: Array  # the search has ended
    accepted: Array  # ... at this trial point
    satisfied: Array  # ... which met the conditions, and is not merely the best that was seen
    endless: Array  # ... on a line along which φ falls for ever


def begin(
    value: Array,
    slope: Array,
    alpha: Array,
    noise: Array,
    resolution: Array,
    limit: Array | None = None,
) -> Line:
    """A search from φ(0) = `value` and φ'(0) = `slope`, whose first trial is `alpha`."""
    zero = jnp.zeros_like(value)
    origin = Trial(zero, value, slope)
    beyond = Trial(zero + jnp.inf, zero, zero)
    return Line(
        value, slope, noise, resolution, limit, _at_most(alpha, limit), origin, beyond, zero, value,
        trials=jnp.int32(0), roughness=zero, retreating=jnp.bool_(False), endless=jnp.bool_(False),
    )  # fmt: skip


class LineSearch(abc.ABC):
    """A line search. Make one with a function of `jaxqn.line_search`."""

    max_trials: ClassVar[int]
    ensures_curvature: ClassVar[bool] = False  # a step that satisfies it has yᵀs > 0
    monotone: ClassVar[bool] = True

    @abc.abstractmethod
    def is_valid(self) -> Array | bool:
        """Whether the constants are in range."""

    @abc.abstractmethod
    def first_trial(self, guess: Array) -> Array:
        """The first step length, given the caller's guess."""

    @abc.abstractmethod
    def _descends(self, line: Line, trial: Trial, linear: Array) -> Array:
        """Whether the trial lowered φ by enough."""

    @abc.abstractmethod
    def _next(self, line: Line, previous: Line) -> Array:
        """The next step length, given the search after and before the last trial."""

    def _flattens(self, line: Line, trial: Trial, exhausted: Array | bool) -> Array | bool:
        """Whether the trial meets the curvature condition."""
        return True

    def step(
        self, line: Line, reading: Reading, kinked: Array | bool = False, budget: Array | int = 2
    ) -> tuple[Line, Verdict]:
        """Take in the trial at `line.alpha`.

        If φ may be `kinked` there, passing the sign change of φ' is as flat as it gets. `budget`
        is how many more evaluations the caller allows.
        """
        value, slope = reading.value, reading.slope
        trial, finite = Trial(line.alpha, value, slope), jnp.isfinite(value) & jnp.isfinite(slope)
        linear = line.alpha * line.slope if reading.linear is None else reading.linear
        descends = finite & (line.slope < 0) & self._descends(line, trial, linear)
        if self.monotone:
            descends &= value <= reading.ceiling
        descends = once(descends)
        short = descends & (slope < 0)
        too_long = Trial(line.alpha, jnp.where(finite, value, jnp.inf), jnp.where(finite, slope, 0))
        best = finite & (value < line.best_value)
        after = line._replace(
            low=select(short, trial, line.low),
            high=select(short, line.high, too_long),
            best_alpha=jnp.where(best, line.alpha, line.best_alpha),
            best_value=jnp.where(best, value, line.best_value),
            trials=line.trials + 1,
            roughness=_roughness(line, select(finite, trial, line.low)),
        )

        endless = _falls_for_ever(line, trial, short)
        exhausted = (
            (after.high.alpha - after.low.alpha <= line.resolution)
            | (after.trials >= self.max_trials)
            | ~(line.slope < 0)
            | endless
        )
        satisfied = descends & (self._flattens(line, trial, exhausted) | (kinked & (slope > 0)))
        if line.limit is not None:
            satisfied |= short & (line.alpha >= line.limit)
        satisfied &= ~line.retreating
        last = line.retreating | (budget < 1)
        retreat = (after.best_alpha > 0) & (exhausted | (budget < 2))
        satisfied, retreat, exhausted = once((satisfied, retreat, exhausted))
        accepted = satisfied | (last & finite & (value < line.value))
        verdict = Verdict(
            over=accepted | last | (exhausted & ~retreat),
            accepted=accepted,
            satisfied=satisfied,
            endless=line.retreating & line.endless,
        )
        return after._replace(
            alpha=jnp.where(
                retreat, after.best_alpha, _at_most(self._next(after, line), line.limit)
            ),
            retreating=retreat,
            endless=endless,
        ), verdict


def _at_most(alpha: Array, limit: Array | None) -> Array:
    return alpha if limit is None else jnp.minimum(alpha, limit)


def _roughness(line: Line, trial: Trial) -> Array:
    """What the trapezoid rule misses, where no curvature or error of the slopes could explain it.

    That is where φ did not change at all, and where it jumped. The shortest step to show a jump
    counts, since a long one may have crossed a hill.
    """
    change = trial.value - line.value
    gap = jnp.abs(change - trial.alpha * (line.slope + trial.slope) / 2)
    jumped = gap > JUMP * trial.alpha * jnp.maximum(-line.slope, jnp.abs(trial.slope))
    level = jnp.where(change == 0, jnp.maximum(gap, line.roughness), line.roughness)
    return jnp.where(jumped, gap, level)


def _falls_for_ever(line: Line, trial: Trial, short: Array) -> Array:
    """Whether extrapolation has gone on, with no loss of slope, to absurd lengths or to -inf."""
    extrapolating = ~line.bracketed & (line.trials > 0)
    steep = line.low.slope <= LOOSE_C2 * line.slope
    absurd = short & (line.trials >= MAX_EXTRAPOLATIONS)
    return extrapolating & steep & (absurd | (trial.value == -jnp.inf))
