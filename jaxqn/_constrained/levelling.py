"""Before a success, the survey of those entries that no active constraint involves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._base.protocol import Point
from jaxqn._base.status import Status, is_success
from jaxqn._constrained.iterate import Iterate, Setup
from jaxqn._problem.diagonal import Diagonal, Measuring
from jaxqn._problem.probes import ALIKE, CLEARANCE, Site, resolvable
from jaxqn._problem.thresholds import least_gain
from jaxqn._survey.claim import Claim, Findings
from jaxqn._survey.origin import Origin, Zero, lower_floor
from jaxqn._survey.roughness import Signs


class Onward(NamedTuple):
    """An iterate, and whether it is to `jump` to a `target`."""

    it: Iterate
    jump: Array
    target: Array


def is_due(setup: Setup, it: Iterate) -> Array:
    """Whether the default rule has just given a success, or f has just all but vanished."""
    fades = it.has_faded() & (it.fall() > 0) & jnp.any(it.point.grad != 0)
    fades &= it.is_feasible(setup) & (it.status == Status.RUNNING.value) & ~it.surveyed
    return (is_success(it.status) | fades) & setup.problem.limits.has_default_rule()


def signs(it: Iterate) -> Signs:
    """A solve is troubled if it has needed more than one check, or ends on a rejected step."""
    return Signs(is_success(it.status), (it.progress.setbacks > 1) | (it.progress.noise > 0))


def measuring(setup: Setup, it: Iterate, due: Array) -> Measuring:
    """The loop that measures the curvature of f in those entries."""
    (x, fun, *_), model, grad = it.point, it.model, setup.problem.gradient(it.point)
    active = (model.working[: setup.equal.size] | setup.equal)[:, None]
    free = setup.box.free(x, grad) & ~jnp.any(active & (model.jacobian != 0), axis=0)
    energy = CLEARANCE * (least_gain(fun) + it.nothing())
    site = Site(x, fun, jnp.where(free, grad, 0), free, it.reach, energy, setup.problem.eps)
    return Measuring(setup.problem, site, jnp.zeros_like(x), due & jnp.any(free), it.nfev)


def origin(setup: Setup, it: Iterate, site: Site, due: Array, nfev: Array) -> Origin:
    """The loop that sees whether an f that has faded is on its way to zero."""
    # The factor of the model loses its digits well before f does.
    faintest = ALIKE * resolvable(0 * site.fun, 0 * site.fun)
    return Origin(setup.problem, site, it.scale, it.has_faded(), faintest, due, nfev)


def claim(setup: Setup, it: Iterate, site: Site, diagonal: Diagonal) -> Claim:
    """What the survey needs to know. For it, f is infinite wherever a constraint is broken."""
    variances = jnp.sum(it.model.factor**2, axis=1)
    claimed = Claim.measured(setup.problem, site, diagonal, it.scale, 1 / variances, it.fall(), 0)
    allowed = setup.violations(it.model.residual) + setup.problem.eps * it.terms()
    return claimed._replace(read=jax.tree_util.Partial(_if_feasible, setup, allowed))


def _if_feasible(setup: Setup, allowed: Array, point: Point) -> Point:
    feasible = jnp.all(setup.violations(point.sample.residual) <= allowed)
    return point._replace(fun=jnp.where(feasible & setup.linearised(point)[1], point.fun, jnp.inf))


def conclude(setup: Setup, onward: Onward, zero: Zero, found: Findings) -> Onward:
    """Keep the success, withdraw it, or go on: from lower ground, or towards a lower floor."""
    it = onward.it
    claimed = jnp.where(zero.unproved, Status.RUNNING.value, it.status)
    claimed = jnp.where(zero.underflows, Status.LINE_SEARCH_FAILED.value, claimed)
    status = setup.problem.limits.status(found.status(claimed), it.nit, found.nfev)
    jump = (found.drop > 0) & (status == Status.RUNNING.value)
    it = it._replace(
        status=status,
        nfev=found.nfev,
        floor=jnp.where(zero.unproved, lower_floor(it.floor), it.floor),
        surveyed=it.has_faded() & ~zero.unproved,
        radius=jnp.where(zero.unproved, 0, it.radius),
    )
    target = jnp.where(jump, it.point.x + found.move, onward.target)
    return Onward(it, jump | (onward.jump & (status == Status.RUNNING.value)), target)
