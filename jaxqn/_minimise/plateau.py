"""The last look before a success: is x on a plateau, as b is in 1 - exp(-bt) when it is large?

No measure at x can tell a plateau from a minimum. So the entries on which f hardly depends are
divided by ten, again and again, until f notices. If it falls, the solve goes on from there.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import filled_like, once, select
from jaxqn._base.status import Status
from jaxqn._minimise import probes, units
from jaxqn._minimise.iterate import Iterate, Lesson, Phase
from jaxqn._minimise.probes import Probe, Site
from jaxqn._minimise.stopping import Levels

SHRINK, MAX_SHRINKS = 0.1, 4


def look(it: Iterate, site: Site, levels: Levels, now: Array) -> Iterate:
    """If `now`, hold back the status for a probe, if an entry is flat and slopes towards zero."""
    energy = jnp.maximum(it.check.energy, probes.LEVERAGE * levels.target)
    flat = site.free & (it.stiffness <= 4 * probes.softest(site, energy))
    move = jnp.where(flat & (site.grad * site.x >= 0), (SHRINK - 1) * site.x, 0)
    looking = it._replace(
        status=jnp.int32(Status.RUNNING),
        phase=jnp.int32(Phase.PLATEAU),
        check=it.check._replace(probes=jnp.int32(0), verdict=it.status),
    )
    return select(once(now & jnp.any(move != 0) & (it.nit > 0)), looking.probing(move), it)


def after_probe(it: Iterate, site: Site, levels: Levels, probe: Probe) -> tuple[Iterate, Lesson]:
    """Go on while f has not noticed. Otherwise the verdict stands."""
    count = it.check.probes + 1
    level = (probe.point.fun - it.point.fun <= _noticeable(levels)) & (count < MAX_SHRINKS)
    it = it._replace(
        status=jnp.where(level, it.status, it.check.verdict),
        direction=jnp.where(it.direction == 0, 0, SHRINK * probe.point.x - site.x),
        check=it.check._replace(probes=count),
    )
    return it, Lesson.none(site.x)


def has_ended(it: Iterate, levels: Levels, probe: Probe) -> Array:
    """Whether a probe of any kind is lower than a convex f could be."""
    drop = it.point.fun - probe.point.fun
    return (drop > _noticeable(levels) + 2 * jnp.abs(probe.slope)) & jnp.isfinite(probe.ys)


def leave(it: Iterate, site: Site, levels: Levels, probe: Probe) -> tuple[Iterate, Lesson]:
    """Step to the probe, where nothing that was measured holds any more."""
    it = it._replace(
        point=probe.point,
        nit=it.nit + 1,
        phase=jnp.int32(Phase.SEARCH),
        fresh=jnp.bool_(True),
        stiffness=filled_like(it.stiffness, 0),
    )
    diagonal = units.first_diagonal(site.reach, site.grad + probe.y)
    return it, Lesson.none(site.x)._replace(restart=jnp.bool_(True), diagonal=diagonal)


def _noticeable(levels: Levels) -> Array:
    return levels.ceiling / probes.LATITUDE + levels.noise + levels.rounding
