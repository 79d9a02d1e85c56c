"""What a fit carries from one evaluation to the next."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, dot
from jaxqn._base.protocol import Learnt, Point
from jaxqn._fit.normal import Normal
from jaxqn._fit.sample import Sample, Terms
from jaxqn._fit.trust import Quadratic


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    STEP = 0
    START = 1
    PROBE = 2  # of one column of the Hessian
    LOOK = 3  # for the end of a plateau


class Course(NamedTuple):
    """Where the fit is heading, and what it knows beyond the Jacobian."""

    phase: Array
    turns: Array  # in this phase; of steps, those in a row whose decrease the cost could not show
    x: Array  # to evaluate next
    inside: Array  # a bound has been the edge of the domain, so x stops just inside them
    radius: Array  # for ‖Ds‖
    longest: Array  # the greatest length that each column of J has had
    scale: Array  # D
    secant: Array  # S, over DDᵀ
    structured: Array  # the next step uses S
    nonlinear: Array  # J has changed
    extent: Array  # the largest that each entry of x has been
    unsized: Array  # the entries that started at zero
    first: Array  # ‖r‖ at the start
    checked: Array  # ‖r‖ at the last check
    measured: Array  # the gain that it found
    verdict: Array  # the status that waits for the end of a look

    def is_in(self, phase: Phase) -> Array:
        return self.phase == phase.value

    def entering(self, phase: Phase) -> "Course":
        return self._replace(phase=jnp.int32(phase), turns=jnp.int32(0))

    def at(self, point: Point) -> "Course":
        """The same secant term, with D grown to suit a new point.

        A column that is nearly zero would let its entry leap far out on a plateau. So a step that
        may change the whole residual moves no entry further than it has ever been from zero.
        """
        longest = jnp.maximum(self.longest, point.sample.columns)
        extent = jnp.maximum(self.extent, jnp.abs(point.x))
        least = jnp.where(extent > 0, divide(point.sample.size, extent), 0)
        scale = jnp.maximum(longest, jnp.where(jnp.isfinite(least), least, 0))
        ratio = divide(self.scale, scale)
        secant = self.secant * ratio[:, None] * ratio[None, :]
        return self._replace(longest=longest, extent=extent, scale=scale, secant=secant)


class FitIterate(NamedTuple):
    """Everything that a fit carries from one turn to the next."""

    point: Point
    nit: Array
    nfev: Array
    status: Array
    step_size: Array
    terms: Terms
    course: Course

    @property
    def held(self) -> Array:
        """The entries that equal bounds fix."""
        return jnp.abs(self.point.x) < 0 if self.terms.held is None else self.terms.held

    @property
    def here(self) -> Sample:
        return self.point.sample

    def model(self) -> Quadratic:
        """The Gauss–Newton model."""
        shares = divide(self.here.columns, self.course.scale)
        return Quadratic(self.here.R * shares[None, :], self.here.q)

    def step_to(self, x: Array) -> Array:
        """The step as the model measures it."""
        return divide(self.course.scale * (x - self.point.x), self.here.size)

    def decrease_to(self, there: Sample) -> Array:
        """The fall of the cost, as a share of ‖r‖²."""
        return self.here.cost - there.cost * divide(there.size, self.here.size) ** 2

    def rounding(self, eps: float) -> Array:
        """What rounding x to its dtype can cost, as a share of ‖r‖²."""
        last_digits = divide(eps * self.point.x * self.here.columns, self.here.size)
        return dot(last_digits, last_digits) / 4

    def learnt(self) -> Learnt:
        here, course = self.terms.for_errors(self.here), self.course
        normal = Normal(here.R, here.columns, here.spread, self.held, course.scale, course.secant)
        return Learnt(normal, fresh=jnp.bool_(False))

    def memory(self) -> dict[str, Any]:
        """Fits are not taken one step at a time, but a `Fit` reads these."""
        mask, box = self.terms.mask, self.terms.box
        kept = {} if mask is None else {"masked": jnp.sum(~mask, dtype=jnp.int32)}
        return (
            kept if box is None else kept | {"resting": ~box.pin(self.point.x, self.point.grad)[1]}
        )


class Outcome(NamedTuple):
    """What an evaluation showed."""

    accepted: Array
    stalled: Array
