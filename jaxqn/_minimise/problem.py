"""What every phase of the minimiser knows of the problem, beside f itself."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import largest
from jaxqn._base.protocol import Point
from jaxqn._base.pytree import STATIC, pytree
from jaxqn._minimise import stopping, units
from jaxqn._minimise.box import Unconstrained
from jaxqn._minimise.iterate import Iterate
from jaxqn._minimise.probes import Site
from jaxqn._minimise.step import Footing


@pytree
@dataclasses.dataclass(frozen=True)
class Problem:
    """Where x may go, when to give up, and how precise the arithmetic is."""

    region: Unconstrained
    limits: stopping.Limits
    eps: float = dataclasses.field(metadata=STATIC)  # of the coarsest dtype in x and f

    def gradient(self, point: Point) -> Array:
        """The gradient to compute with."""
        return self.region.tame(point.x, point.grad)

    def projected(self, point: Point) -> Array:
        """The gradient, less the entries that push against a bound."""
        return self.region.project(point.x, self.gradient(point))

    def is_stationary(self, point: Point) -> Array:
        """Whether `gtol` is met or, without one, the projected gradient is zero."""
        return self.limits.small_gradient(largest(self.projected(point)))

    def footing(self, it: Iterate) -> Footing:
        """How finely the iterate is resolved, with the noise that was measured in f."""
        x, fun, *_ = it.point
        footing = Footing.at(x, fun, self.projected(it.point), it.scale, self.eps)
        return footing._replace(noise=footing.noise + it.monitor.noise)

    def has_budget(self, it: Iterate) -> Array:
        """Whether one more evaluation, and one more step, are allowed."""
        return (it.nit < self.limits.maxiter) & (it.nfev < self.limits.maxfev)

    def survey(self, it: Iterate) -> tuple[Site, stopping.Levels]:
        """The iterate as a place to probe, and the gains that count as none there."""
        x, grad = it.point.x, self.projected(it.point)
        free = grad == self.gradient(it.point)
        levels = stopping.levels(it.point, jnp.where(free, it.stiffness, 0), it.monitor, self.eps)
        return Site(x, grad, free, units.reach(x, it.scale), self.eps), levels
