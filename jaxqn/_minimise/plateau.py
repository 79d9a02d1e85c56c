"""The last look before a success: is x on a plateau, as b is in 1 - exp(-bt) when it is large?

No measure at x can tell a plateau from a minimum. So the entries on which f hardly depends are
divided by ten, again and again, until f notices. If it falls, the solve goes on from there.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import dot, filled_like, select
from jaxqn._base.protocol import Point
from jaxqn._base.status import Status
from jaxqn._minimise import check, probes, units
from jaxqn._minimise.iterate import Iterate, Lesson, Phase
from jaxqn._minimise.probes import Site

SHRINK, MAX_SHRINKS = 0.1, 4


def look(it: Iterate, site: Site) -> Iterate:
    """Hold back the status of `it` for a probe, if an entry is flat and slopes towards zero."""
    energy = jnp.maximum(it.check.energy, probes.LEVERAGE * check.levels(it, site).target)
    flat = (
        site.free & (it.stiffness <= 4 * probes.softest(site, energy)) & (site.grad * site.x >= 0)
    )
    move = jnp.where(flat, (SHRINK - 1) * site.x, 0)
    looking = it._replace(
        status=jnp.int32(Status.RUNNING),
        check=it.check._replace(probes=jnp.int32(0), verdict=it.status),
    )
    return select(jnp.any(move != 0) & (it.nit > 0), looking.probing(Phase.PLATEAU, move), it)


def after_probe(it: Iterate, site: Site, probe: Point) -> tuple[Iterate, Lesson]:
    """Go on while f has not noticed. Otherwise the verdict stands."""
    count = it.check.probes + 1
    level = (probe.fun - it.point.fun <= _noticeable(it, site)) & (count < MAX_SHRINKS)
    it = it._replace(
        status=jnp.where(level, it.status, it.check.verdict),
        direction=jnp.where(it.direction == 0, 0, SHRINK * probe.x - site.x),
        check=it.check._replace(probes=count),
    )
    return it, Lesson.none(site.x)


def has_ended(it: Iterate, site: Site, probe: Point) -> Array:
    """Whether a probe of any kind is lower than a convex f could be."""
    s, y = site.pair(probe)
    drop = it.point.fun - probe.fun
    return (drop > _noticeable(it, site) - 2 * dot(site.grad, s)) & jnp.isfinite(dot(y, s))


def leave(it: Iterate, site: Site, probe: Point) -> tuple[Iterate, Lesson]:
    """Step to the probe, where nothing that was measured holds any more."""
    it = it._replace(
        point=probe,
        nit=it.nit + 1,
        phase=jnp.int32(Phase.SEARCH),
        fresh=jnp.bool_(True),
        stiffness=filled_like(it.stiffness, 0),
    )
    diagonal = units.first_diagonal(site.reach, site.grad + site.pair(probe)[1])
    return it, Lesson.none(site.x)._replace(restart=jnp.bool_(True), diagonal=diagonal)


def _noticeable(it: Iterate, site: Site) -> Array:
    now = check.levels(it, site)
    return now.ceiling / probes.LATITUDE + now.noise + now.rounding
