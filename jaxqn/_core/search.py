"""The line search along φ(α) = f(x + αd), as a pure step function without branches.

The caller evaluates φ and φ' at `line.alpha` and passes them to `LineSearch.step`, which says
whether the search is over and, if not, where to look next. The kinds of search differ only in
what they accept and where they go next.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._arrays import divide, epsilon, select

Scalar = Array | float

# A step with |φ'| this far below |φ'(0)| gives a sound secant pair, whatever c2 asked for.
LOOSE_C2 = 0.9
# A step that is still descending, yet gained less than this share of the linear prediction, has
# probably landed on a plateau, from which no gradient leads back.
PLATEAU_C1 = 0.1
# Each extrapolation may be this many times bolder than the one before.
ACCELERATION = 4.0
# By then the step has grown by a factor of 1e63, and φ is taken to fall for ever.
MAX_EXTRAPOLATIONS = 14
# Share of the bracket that a new trial keeps from its ends, and from α = 0 after an overshoot.
MARGIN, ORIGIN_MARGIN = 0.1, 1e-3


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
    alpha: Array  # the next trial
    low: Trial  # the longest step known to be too short
    high: Trial  # the shortest step known to be too long; α is infinite until there is one
    best_alpha: Array
    best_value: Array
    trials: Array
    retreating: Array  # the search gave up, and the next trial returns to its best point


class Verdict(NamedTuple):
    """What a trial decided."""

    over: Array  # the search has ended
    accepted: Array  # ... at this trial point
    sound: Array  # ... which met the conditions, and is not merely the best that was seen
    endless: Array  # ... on a line along which φ falls for ever


def begin(value: Array, slope: Array, alpha: Array, noise: Array, resolution: Array) -> Line:
    """A search from φ(0) = `value` and φ'(0) = `slope`, whose first trial is `alpha`."""
    zero = jnp.zeros_like(value)
    origin = Trial(zero, value, slope)
    beyond = Trial(zero + jnp.inf, zero, zero)
    return Line(
        value, slope, noise, resolution, alpha, origin, beyond, zero, value,
        trials=jnp.int32(0), retreating=jnp.bool_(False),
    )  # fmt: skip


class LineSearch(abc.ABC):
    """A line search. Make one with a function of `jaxqn.line_search`."""

    max_trials: ClassVar[int]
    ensures_curvature: ClassVar[bool] = False  # a sound step has yᵀs > 0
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

    def _judge(self, line: Line, reading: Reading) -> tuple[Trial, Array, Array]:
        """The trial, whether it is finite, and whether it descends."""
        trial = Trial(line.alpha, reading.value, reading.slope)
        finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)
        linear = line.alpha * line.slope if reading.linear is None else reading.linear
        descends = finite & (line.slope < 0) & self._descends(line, trial, linear)
        if self.monotone:
            descends &= trial.value <= reading.ceiling
        return trial, finite, descends

    def accepts(self, line: Line, reading: Reading) -> Array:
        """Whether the trial plainly meets the conditions: a quick part of what `step` decides."""
        trial, _, descends = self._judge(line, reading)
        return descends & self._flattens(line, trial, False) & ~line.retreating

    def step(
        self, line: Line, reading: Reading, kinked: Array | bool = False, budget: Array | int = 2
    ) -> tuple[Line, Verdict]:
        """Take in the trial at `line.alpha`.

        If φ may be `kinked` there, passing the sign change of φ' is as flat as it gets. `budget`
        is how many more evaluations the caller allows.
        """
        trial, finite, descends = self._judge(line, reading)
        _, value, slope = trial
        short = descends & (slope < 0)
        too_long = Trial(line.alpha, jnp.where(finite, value, jnp.inf), jnp.where(finite, slope, 0))
        best = finite & (value < line.best_value)
        after = line._replace(
            low=select(short, trial, line.low),
            high=select(short, line.high, too_long),
            best_alpha=jnp.where(best, line.alpha, line.best_alpha),
            best_value=jnp.where(best, value, line.best_value),
            trials=line.trials + 1,
        )

        endless = _falls_for_ever(line, trial, short)
        exhausted = (
            (after.high.alpha - after.low.alpha <= line.resolution)
            | (after.trials >= self.max_trials)
            | ~(line.slope < 0)
            | endless
        )
        sound = descends & (self._flattens(line, trial, exhausted) | (kinked & (slope > 0)))
        sound &= ~line.retreating
        last = line.retreating | (budget < 1)
        accepted = sound | (last & finite & (value < line.value))
        retreat = (after.best_alpha > 0) & (exhausted | (budget < 2))
        verdict = Verdict(
            over=accepted | last | (exhausted & ~retreat),
            accepted=accepted,
            sound=sound,
            endless=line.retreating & (line.high.value == -jnp.inf),
        )
        return after._replace(
            alpha=jnp.where(retreat, after.best_alpha, self._next(after, line)),
            high=after.high._replace(value=jnp.where(endless, -jnp.inf, after.high.value)),
            retreating=retreat,
        ), verdict


def _falls_for_ever(line: Line, trial: Trial, short: Array) -> Array:
    """Whether extrapolation has gone on, with no loss of slope, to absurd lengths or to -inf."""
    extrapolating = jnp.isinf(line.high.alpha) & (line.trials > 0)
    steep = line.low.slope <= LOOSE_C2 * line.slope
    absurd = short & (line.trials >= MAX_EXTRAPOLATIONS)
    return extrapolating & steep & (absurd | (trial.value == -jnp.inf))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Wolfe(LineSearch):
    """Extrapolate until a step is too long, then narrow the bracket by interpolation.

    Once values differ only by rounding, slopes alone steer: Hager and Zhang's approximate Wolfe
    conditions.
    """

    c1: Scalar
    c2: Scalar
    strong: bool = dataclasses.field(default=True, metadata={"static": True})

    max_trials = 22
    ensures_curvature = True

    def is_valid(self) -> Array | bool:
        return (self.c1 > 0) & (self.c1 < self.c2) & (self.c2 < 1)

    def first_trial(self, guess: Array) -> Array:
        return guess

    def _descends(self, line: Line, trial: Trial, linear: Array) -> Array:
        # Any c1 below c2 leaves an acceptable step in the bracket.
        strict = jnp.maximum(self.c1, jnp.minimum(PLATEAU_C1, self.c2 / 2))
        c1 = jnp.where(trial.slope <= 0, strict, self.c1)
        return trial.value <= jnp.minimum(line.value + c1 * linear, line.low.value) + line.noise

    def _flattens(self, line: Line, trial: Trial, exhausted: Array | bool) -> Array:
        limit = -line.slope * jnp.where(exhausted, jnp.maximum(self.c2, LOOSE_C2), self.c2)
        not_overshot = trial.slope <= limit
        if not self.strong:
            not_overshot |= _measurably_lower(line, trial)
        return (trial.slope >= -limit) & not_overshot

    def _next(self, line: Line, previous: Line) -> Array:
        low, high = line.low, line.high
        margin = jnp.minimum(MARGIN, self.c2)
        # A lower end that moved but is as steep as before shows that the cubic misleads.
        creeping = (low.alpha > previous.low.alpha) & (low.slope < LOOSE_C2 * previous.low.slope)
        least = jnp.where(low.alpha > 0, margin, jnp.minimum(margin, ORIGIN_MARGIN))
        share = jnp.clip(
            _interpolate(low, high, line.noise), jnp.where(creeping, 0.5, least), 1 - margin
        )
        inside = low.alpha + share * (high.alpha - low.alpha)
        return jnp.where(jnp.isinf(high.alpha), _extrapolate(previous.low, low), inside)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exact(Wolfe):
    """A Wolfe search with constants near zero, and the patience that they need."""

    max_trials = 60


def _measurably_lower(line: Line, trial: Trial) -> Array:
    return trial.value < line.value - line.noise


def _extrapolate(before: Trial, low: Trial) -> Array:
    """Where the secant through two negative slopes crosses zero, within a growing range."""
    rise = low.slope - before.slope
    crossing = low.alpha - (low.alpha - before.alpha) * divide(low.slope, rise)
    boldest = (
        ACCELERATION * low.alpha * jnp.where(before.alpha > 0, divide(low.alpha, before.alpha), 1)
    )
    alpha = jnp.where(rise > 0, jnp.clip(crossing, 2 * low.alpha, boldest), boldest)
    return jnp.minimum(alpha, jnp.finfo(alpha.dtype).max)


def _interpolate(low: Trial, high: Trial, noise: Array) -> Array:
    """Where between its ends, from 0 to 1, a bracket's minimum probably is."""
    known = jnp.isfinite(high.value) & jnp.isfinite(high.alpha)
    width = jnp.where(known, high.alpha - low.alpha, 0)
    rise = jnp.where(known, high.value - low.value, 0)
    p, q = low.slope * width, high.slope * width
    # Values lost in rounding are replaced by the trapezoid rule, which makes the cubic a parabola.
    rise = jnp.where((jnp.abs(rise) <= noise) & (q > 0), (p + q) / 2, rise)
    size = jnp.maximum(jnp.abs(rise), jnp.maximum(jnp.abs(p), jnp.abs(q)))
    rise, p, q = divide(rise, size), divide(p, size), divide(q, size)

    # The cubic is pt + bt² + ct³.
    b, c = 3 * rise - 2 * p - q, p + q - 2 * rise
    discriminant = b * b - 3 * c * p
    denominator = b + jnp.sqrt(jnp.abs(discriminant))
    cubic = divide(-p, denominator)
    # After a steep rise the cubic is too cautious, and the parabola without φ'(high) too bold.
    parabola = divide(-p, 2 * (rise - p))
    share = jnp.where(rise > 0, jnp.minimum(cubic, (cubic + parabola) / 2), cubic)
    share = jnp.where((discriminant >= 0) & (denominator > epsilon(b)), share, 0.5)
    return jnp.where(known, share, jnp.where(low.alpha > 0, 0.5, MARGIN))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Backtracking(LineSearch):
    """Shrink the step from 1 until Armijo's condition holds."""

    shrink: Scalar
    c1: Scalar

    # The step normally falls below the resolution of x long before.
    max_trials = 2000

    def is_valid(self) -> Array | bool:
        return (self.shrink > 0) & (self.shrink < 1) & (self.c1 > 0) & (self.c1 < 1)

    def first_trial(self, guess: Array) -> Array:
        return jnp.ones_like(guess)

    def _descends(self, line: Line, trial: Trial, linear: Array) -> Array:
        by_value = (trial.value <= line.value + self.c1 * linear) & _measurably_lower(line, trial)
        # Armijo's condition for a parabola, in slopes, decides where values cannot.
        by_slope = trial.slope <= (2 * self.c1 - 1) * line.slope
        return by_value | (by_slope & (jnp.abs(trial.value - line.value) <= line.noise))

    def _next(self, line: Line, previous: Line) -> Array:
        return self.shrink * line.alpha


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fixed(LineSearch):
    """Take one step length, whatever it does to φ. Only a non-finite point is backed away from."""

    length: Scalar

    max_trials = 60
    monotone = False

    def is_valid(self) -> Array | bool:
        return (self.length > 0) & (self.length < jnp.inf)

    def first_trial(self, guess: Array) -> Array:
        return jnp.zeros_like(guess) + self.length

    def _descends(self, line: Line, trial: Trial, linear: Array) -> Array:
        return jnp.bool_(True)

    def _next(self, line: Line, previous: Line) -> Array:
        return line.alpha / 2
