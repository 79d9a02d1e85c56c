"""The last look before a success: is x on a plateau, as b is in 1 - exp(-bt) when it is large?

No measure at x can tell a plateau from a minimum. So the entries on which f hardly depends are
divided by ten, again and again, until f notices, and then multiplied likewise. If f falls, the
solve goes on from there.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._base.arrays import filled_like, once, select
from jaxqn._base.status import Status
from jaxqn._minimise import probes, units
from jaxqn._minimise.iterate import Iterate, Lesson, Phase
from jaxqn._minimise.probes import Probe, Site
from jaxqn._minimise.stopping import Levels

# The probes' multiples of an entry: half of them towards zero, and then half away from it.
FACTORS = (1e-1, 1e-2, 1e-3, 1e-4, 1e1, 1e2, 1e3, 1e4)
OUTWARDS = len(FACTORS) // 2


def look(it: Iterate, site: Site, levels: Levels, now: Array) -> Iterate:
    """If `now`, hold back the status for a probe, if an entry is flat."""
    count, move = _next_probe(it, site, levels, jnp.int32(0))
    looking = it._replace(
        status=jnp.int32(Status.RUNNING),
        phase=jnp.int32(Phase.PLATEAU),
        check=it.check._replace(probes=count, verdict=it.status),
    )
    # A start with no gradient at all costs one evaluation.
    now &= (count < len(FACTORS)) & ((it.nit > 0) | jnp.any(site.grad != 0))
    return select(once(now), looking.probing(move), it)


def after_probe(it: Iterate, site: Site, levels: Levels, probe: Probe) -> tuple[Iterate, Lesson]:
    """Go on while f has not noticed, and then the other way. After that, the verdict stands."""
    count, level = it.check.probes, probe.point.fun - it.point.fun <= _noticeable(levels)
    count = jnp.where(level, count + 1, (count // OUTWARDS + 1) * OUTWARDS)
    count, move = _next_probe(it, site, levels, count)
    it = it._replace(
        status=jnp.where(count < len(FACTORS), it.status, it.check.verdict),
        direction=move,
        check=it.check._replace(probes=count),
    )
    return it, Lesson.none(site.x)


def _next_probe(it: Iterate, site: Site, levels: Levels, count: Array) -> tuple[Array, Array]:
    """The first probe from number `count` on in which a flat entry can move, not uphill."""
    energy = jnp.maximum(it.check.energy, probes.LEVERAGE * levels.target)
    flat = site.free & (it.stiffness <= 4 * probes.softest(site, energy)) & (site.x != 0)
    slope = jnp.sign(site.grad) * jnp.sign(site.x)
    inwards, outwards = flat & (slope >= 0), flat & (slope <= 0)
    count = jnp.where(jnp.any(inwards), count, jnp.maximum(count, OUTWARDS))
    count = once(jnp.where(jnp.any(outwards) | (count < OUTWARDS), count, len(FACTORS)))
    factor = lax.dynamic_index_in_dim(jnp.array(FACTORS, site.x.dtype), count, keepdims=False)
    moving = jnp.where(count < OUTWARDS, inwards, outwards)
    return count, jnp.where(moving, (factor - 1) * site.x, 0)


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
