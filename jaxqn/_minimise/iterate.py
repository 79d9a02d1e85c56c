"""What the minimiser carries from one turn to the next."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import filled_like
from jaxqn._base.protocol import Curvature, Learnt, Point
from jaxqn._minimise import units
from jaxqn._minimise.step import Stride
from jaxqn._minimise.stopping import Monitor
from jaxqn._models.base import Secant
from jaxqn._search.line import Line


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    START = 0
    STIFFNESS = 1  # a probe of the stiffness
    NEWTON = 2  # a probe of the Newton step
    PLATEAU = 3  # a probe for the end of a plateau
    SEARCH = 4  # a trial of the line search


class Check(NamedTuple):
    """The check in progress, or what the last one found."""

    fun: Array  # f where it was made
    promise: Array  # the gain by the model, or 0 if the model is only a guess
    energy: Array  # of its probes
    probes: Array  # in this phase
    gain: Array  # the decrease to the lowest point in the span of the probes
    unattained: Array  # the gain of the check before, if it could not be had
    failures: Array  # such checks in a row
    rescues: Array  # the other checks
    verdict: Array  # the status to end with, unless x is on a plateau

    @staticmethod
    def none(dtype: Any) -> "Check":
        zero, count = jnp.zeros((), dtype), jnp.int32(0)
        return Check(zero + jnp.inf, zero, zero, count, zero, zero, count, count, count)


class Iterate(NamedTuple):
    """A minimisation between two evaluations."""

    point: Point
    nit: Array
    nfev: Array
    status: Array
    curvature: Curvature
    fresh: Array  # the model is a guess, and has had no pair
    step_size: Array  # α of the last accepted step
    phase: Array
    scale: Array
    stiffness: Array
    direction: Array  # the next evaluation is at x + αd, with the α of `line`
    product: Array | None  # of the model with the gradient, if its next update can use that
    length: Array  # of the direction, relative to the size of x
    inside: Array  # that evaluation stops just short of the bounds
    line: Line
    stride: Stride
    monitor: Monitor
    check: Check
    newton_step: Array  # to the lowest point that the check has found
    residual: Array  # the gradient there; until then, in the entries of unsettled stiffness

    def learnt(self) -> Learnt:
        return Learnt(self.curvature, self.fresh)

    def memory(self) -> dict[str, Any]:
        # The last two only matter within a check, and a step ends at its beginning at the latest.
        return {name: getattr(self, name) for name in self._fields[6:-2]}

    def is_in(self, phase: Phase) -> Array:
        return self.phase == phase.value

    def margin(self) -> Array:
        """About how far the last step moved each entry."""
        return units.reach(self.point.x, self.scale) * jnp.minimum(1, self.stride.length)

    def probing(self, move: Array) -> "Iterate":
        """The iterate whose next evaluation is a probe at x + `move`."""
        line = self.line._replace(alpha=jnp.ones_like(self.line.alpha))
        return self._replace(direction=move, inside=jnp.bool_(True), line=line)


class Ending(NamedTuple):
    """What the last evaluation leaves for a review."""

    usual: Array  # nothing: the next trial can go ahead
    resumed: Array  # a check has ended, and its Newton step must be tried first
    stalled: Array  # the search failed
    blocked: Array  # it met NaN or inf
    roughness: Array  # the noise that it met
    small_decrease: Array  # its step met `ftol`
    small_step: Array  # its step met `xtol`

    @staticmethod
    def none(like: Array) -> "Ending":
        no = jnp.bool_(False)
        return Ending(no, no, no, no, jnp.zeros_like(like), no, no)


class Lesson(NamedTuple):
    """What a start or a probe means for the model, and for the next evaluation."""

    pair: Secant
    restart: Array
    diagonal: Array  # the inverse Hessian to restart from
    resumed: Array  # a check has ended, and its Newton step is to be searched along
    stretch: Array  # unless this is 1, the probe is repeated at this multiple of its length

    @staticmethod
    def none(x: Array) -> "Lesson":
        zeros, zero, no = filled_like(x, 0), jnp.zeros((), x.dtype), jnp.bool_(False)
        return Lesson(Secant(zeros, zeros, zero, zero, no, no), no, zeros + 1, no, zero + 1)
