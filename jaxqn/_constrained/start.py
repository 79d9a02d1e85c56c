"""The first evaluation, and the guesses that size the first steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import diagonal_matrix, divide, largest, select
from jaxqn._base.protocol import Point
from jaxqn._base.status import Status, first_that_holds
from jaxqn._constrained.iterate import Iterate, Setup
from jaxqn._problem.scales import guess_scale

# At first, a constraint may pull this many times as hard as f.
STRICTNESS = 1000.0


class Start(NamedTuple):
    """A loop of one turn or, if a function is not finite on a bound, of two."""

    setup: Setup
    it: Iterate

    def first(self) -> tuple[Iterate, Array, Array]:
        it = self.it
        return it, it.point.x, (it.status == Status.RUNNING.value) & (it.nfev == 0)

    def going(self, state: tuple[Iterate, Array, Array]) -> Array:
        return state[2]

    def ask(self, state: tuple[Iterate, Array, Array]) -> Array:
        return state[1]

    def tell(
        self, state: tuple[Iterate, Array, Array], trial: Point
    ) -> tuple[Iterate, Array, Array]:
        setup, problem, it = self.setup, self.setup.problem, state[0]
        (trial, finite), first = setup.linearised(trial), it.nfev == 0
        point = select(first | finite, trial, it.here())
        grad = jnp.where(finite, problem.gradient(point), 0)
        scale = guess_scale(point.x, jnp.where(finite, point.fun, 0), grad)
        scale = _by_constraints(setup, point, scale)
        valid = problem.is_valid() & jnp.all(jnp.isfinite(it.model.factor) | it.fresh)
        if setup.hess_inv0 is not None:
            valid &= jnp.all(jnp.diagonal(it.model.factor) > 0)
        status = first_that_holds((~valid, Status.INVALID_INPUT), (~finite, Status.NONFINITE))
        it = it._replace(point=point, nfev=it.nfev + 1, status=status, scale=scale)
        it = it._replace(model=it.model._replace(**point.sample._asdict()))
        move = problem.eps**0.5 * problem.region.inwards(point.x, point.grad, scale)
        again = first & valid & ~finite & jnp.any(move != 0) & (it.nfev < problem.limits.maxfev)
        return it._replace(point=point._replace(sample=None)), problem.near(point.x, move), again

    def result(self, state: tuple[Iterate, Array, Array]) -> Iterate:
        setup, it = self.setup, state[0]
        zeros = jnp.zeros_like(it.model.residual)
        it = it._replace(model=it.model._replace(penalties=zeros, widest=zeros))
        it, pull = it.at(it.here(), setup), _pull(setup, it)
        it = it._replace(force=jnp.where(pull > 0, pull, 1), strictness=0 * it.force + STRICTNESS)
        begun = it.status == Status.RUNNING.value
        it = restarted(setup, it, it.fresh & begun)._replace(fresh=it.fresh & ~begun)
        return select(self.first()[2], it, self.it)


def restarted(setup: Setup, it: Iterate, now: Array) -> Iterate:
    """If `now`, the iterate with a diagonal model, whose step is a large move."""
    J = diagonal_matrix(it.reach / jnp.sqrt(jnp.maximum(_pull(setup, it), it.force)))
    return it._replace(model=it.model._replace(factor=jnp.where(now, J, it.model.factor)))


def _by_constraints(setup: Setup, point: Point, scale: Array) -> Array:
    """At the origin, the best length on offer is the distance to the furthest constraint.

    It counts only up to 1, since a slope may be small there by accident.
    """
    c, A = point.sample
    slopes = jnp.max(jnp.abs(A), axis=1)
    distances = jnp.where(slopes > 0, divide(setup.violations(c), slopes), 0)
    distance = jnp.max(jnp.where(jnp.isfinite(distances), distances, 0), initial=0)
    return jnp.where(jnp.all(point.x == 0) & (distance > 0), jnp.minimum(distance, 1), scale)


def _pull(setup: Setup, it: Iterate) -> Array:
    return largest(setup.problem.gradient(it.point) * it.reach)
