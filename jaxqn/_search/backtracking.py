"""Searches that only ever shorten their first step."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn._base.pytree import pytree
from jaxqn._search.line import Line, LineSearch, Scalar, Trial


@pytree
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
        by_value = (trial.value <= line.value + self.c1 * linear) & line.is_lowered(trial)
        # Armijo's condition for a parabola, in slopes, decides where values cannot.
        by_slope = trial.slope <= (2 * self.c1 - 1) * line.slope
        return by_value | (by_slope & (jnp.abs(trial.value - line.value) <= line.noise))

    def _next(self, line: Line, previous: Line) -> Array:
        return self.shrink * line.alpha


@pytree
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
