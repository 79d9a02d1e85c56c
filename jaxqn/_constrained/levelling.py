"""Before a success, the survey of those entries that no active constraint involves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._base.protocol import Point
from jaxqn._base.status import Status, is_success
from jaxqn._constrained.iterate import Iterate, Setup
from jaxqn._problem.diagonal import Diagonal, Measuring
from jaxqn._problem.probes import CLEARANCE, Site, resolvable
from jaxqn._problem.thresholds import VANISHED, least_gain
from jaxqn._survey.claim import Claim, Findings


class Onward(NamedTuple):
    """An iterate, and whether it is to `jump` to a `target`."""

    it: Iterate
    jump: Array
    target: Array


def is_due(setup: Setup, it: Iterate) -> Array:
    """Whether the default rule has just given a success."""
    return is_success(it.status) & setup.problem.limits.has_default_rule()


def measuring(setup: Setup, it: Iterate, due: Array) -> Measuring:
    """The loop that measures the curvature of f in those entries."""
    (x, fun, *_), model, grad = it.point, it.model, setup.problem.gradient(it.point)
    active = (model.working[: setup.equal.size] | setup.equal)[:, None]
    free = setup.box.free(x, grad) & ~jnp.any(active & (model.jacobian != 0), axis=0)
    energy = CLEARANCE * resolvable(least_gain(fun) + VANISHED * _unit(it))
    site = Site(x, fun, jnp.where(free, grad, 0), free, it.reach, energy, setup.problem.eps)
    return Measuring(setup.problem, site, jnp.zeros_like(x), due & jnp.any(free), it.nfev)


def claim(setup: Setup, it: Iterate, site: Site, diagonal: Diagonal) -> Claim:
    """What the survey needs to know. For it, f is infinite wherever a constraint is broken."""
    variances = jnp.sum(it.model.factor**2, axis=1)
    claimed = Claim.measured(setup.problem, site, diagonal, it.scale, 1 / variances, _unit(it), 0)
    allowed = setup.violations(it.model.residual) + setup.problem.eps * it.terms()
    return claimed._replace(read=jax.tree_util.Partial(_if_feasible, setup, allowed))


def _if_feasible(setup: Setup, allowed: Array, point: Point) -> Point:
    feasible = jnp.all(setup.violations(point.sample.residual) <= allowed)
    return point._replace(fun=jnp.where(feasible & setup.linearised(point)[1], point.fun, jnp.inf))


def _unit(it: Iterate) -> Array:
    return jnp.minimum(jnp.abs(it.highest - it.point.fun), 1)


def conclude(setup: Setup, it: Iterate, found: Findings) -> Onward:
    """Keep the success, withdraw it, or go on from lower ground."""
    status = setup.problem.limits.status(found.status(it.status), it.nit, found.nfev)
    jump = (found.drop > 0) & (status == Status.RUNNING.value)
    return Onward(it._replace(status=status, nfev=found.nfev), jump, it.point.x + found.move)
