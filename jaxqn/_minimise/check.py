"""At a stall, measure the gain: then stop, or go on with a step and a model that can have it.

The first probes measure the stiffness. The others are conjugate gradients on the Newton equations,
with the model as the preconditioner. They find the valleys that no single entry shows, and their
pairs go to the model, so that a check leaves `hess_inv` no worse.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, dot, epsilon, filled_like, once, select
from jaxqn._base.status import Status, first_that_holds
from jaxqn._minimise import probes, stopping, units
from jaxqn._minimise.iterate import Check, Iterate, Lesson, Phase
from jaxqn._minimise.probes import LATITUDE, LEVERAGE, MAX_PROBES, Probe, Site
from jaxqn._minimise.stopping import Levels
from jaxqn._models.base import Secant

# A solve fails after this many checks in a row whose gain could not be had.
MAX_FAILURES = 3
# A solve that checks keep rescuing is so ill-conditioned that one more can miss a valley. For each
# this many rescues, one more check must fail before it may claim success.
RESCUES = 5


def begin(it: Iterate, site: Site, now: Levels, roughness: Array) -> Iterate:
    """The iterate as a check begins. `roughness` is the noise that the last search met."""
    fun, last = it.point.fun, it.check
    decrease = last.fun - fun
    token = jnp.minimum(last.gain / LATITUDE, now.excusable)
    failed = decrease <= jnp.maximum(
        token, stopping.JITTER * site.eps * jnp.abs(fun) + now.tolerance
    )
    failures = jnp.where(failed, last.failures + 1, 0)
    unattained = jnp.where(failed, last.gain, 0)
    noise = jnp.where(decrease <= jnp.minimum(LATITUDE * now.noise, jnp.abs(fun)), now.noise, 0)
    noise = jnp.maximum(noise, stopping.as_noise(roughness, fun, it.monitor))
    promise = jnp.where(it.fresh, 0, -it.line.slope / 2)
    # Each failure asks for longer probes, and so does any gain that noise may have withheld.
    withheld = jnp.maximum(noise, jnp.minimum(jnp.maximum(promise, unattained), now.ceiling))
    energy = (
        LEVERAGE * now.target * jnp.power(int(LATITUDE), failures).astype(fun.dtype)
        + LATITUDE * withheld
    )
    energy = probes.at_least_tiny(energy)
    stiffness = jnp.maximum(it.stiffness, probes.softest(site, energy))
    check = Check(
        fun=jnp.minimum(fun, last.fun),
        promise=promise,
        energy=energy,
        probes=jnp.int32(0),
        gain=jnp.zeros_like(fun),
        unattained=unattained,
        failures=failures,
        rescues=last.rescues + (~failed).astype(jnp.int32),
        verdict=last.verdict,
    )
    monitor = it.monitor.at_check(noise)
    return it._replace(
        phase=jnp.int32(Phase.STIFFNESS), stiffness=stiffness, monitor=monitor, check=check
    )


def after_stiffness_probe(
    it: Iterate, site: Site, now: Levels, probe: Probe
) -> tuple[Iterate, Lesson]:
    """Take in a probe of the stiffness. If it shows a gain that the model missed, go and get it."""
    check, grad = it.check, site.grad
    pending = jnp.where(check.probes == 0, grad, it.residual) != 0
    stiffness, pending, settled = probes.measure_stiffness(
        site, it.stiffness, pending, check.energy, probe
    )
    settled = once(settled)
    now = stopping.levels(it.point, jnp.where(site.free, stiffness, 0), it.monitor, site.eps)
    gain = units.gain_of_all_entries(grad, stiffness)
    unforeseen = (gain > now.tolerance) & (gain > LATITUDE * check.promise)
    missed = once(settled & jnp.where(check.failures > 0, gain > now.excusable, unforeseen))
    lost = ~settled & (check.probes + 1 >= MAX_PROBES)
    resumed = missed | lost
    restart = resumed | (settled & (check.promise == 0))
    diagonal = jnp.where(settled, 1 / stiffness, units.first_diagonal(site.reach, grad))
    step = jnp.where(resumed, -diagonal * grad, 0)
    it = it._replace(
        status=first_that_holds(
            (settled & now.is_zero(it.point.fun, gain), Status.PRECISION_LIMIT)
        ),
        phase=_next(resumed, jnp.where(settled, Phase.NEWTON.value, it.phase)),
        fresh=it.fresh | restart,
        scale=jnp.maximum(it.scale, jnp.abs(step)),
        stiffness=jnp.where(lost, 0, stiffness),
        check=check._replace(
            energy=check.energy + jnp.where(settled, LEVERAGE * now.rounding, 0),
            probes=jnp.where(settled, 0, check.probes + 1),
            gain=jnp.where(missed, gain, 0),
        ),
        newton_step=step,
        residual=jnp.where(pending | settled, grad, 0),
    )
    return it, Lesson.none(grad)._replace(restart=restart, diagonal=diagonal, resumed=resumed)


def after_newton_probe(
    it: Iterate, site: Site, now: Levels, probe: Probe
) -> tuple[Iterate, Lesson]:
    """Move, in thought, to the minimum along the probe. Once no more is left, give a verdict."""
    check, (point, s, y, ys, slope) = it.check, probe
    quadratic = units.is_quadratic(it.point.fun - point.fun, slope, ys, now.noise)
    stretch = probes.stretch(ys, check.energy, quadratic)
    usable, concave = once(((stretch == 1) & (ys > 0), (stretch == 1) & (ys < 0)))
    downhill = jnp.where(slope > 0, -s, s)
    s, y, ys = (select(usable, v, filled_like(v, 0)) for v in (s, y, ys))
    slope = dot(it.residual, s)
    alpha = -divide(slope, ys)
    residual, gain = it.residual + alpha * y, check.gain - alpha * slope / 2

    rest = units.gain_of_all_entries(residual, it.stiffness)
    # A gain that is worth going for need only be known to the dtype's precision.
    enough = now.target / LATITUDE + jnp.where(gain > now.tolerance, epsilon(gain) * gain, 0)
    solved = once(usable & (units.gain_of_one_entry(residual, it.stiffness) <= enough))
    over = solved | concave | (check.probes + 1 >= MAX_PROBES)
    gain = jnp.where(over, gain + rest, gain)

    # Short of a solution the gain is only a lower bound, which counts once a second check has
    # failed; or most of them, where so many probes should have sufficed. A larger gain must have
    # been measured twice, since that of a kink grows with the probe.
    doubts = check.rescues if s.size <= MAX_PROBES else 1
    in_vain = over & ~concave & (check.failures > jnp.where(solved, 0, doubts))
    repeated = jnp.maximum(gain, check.unattained) <= LATITUDE**0.5 * jnp.minimum(
        gain, check.unattained
    )
    excused = gain <= jnp.where(repeated, now.excusable, now.tolerance + it.line.noise - now.noise)
    # Slopes can find a gain that noise hides in the values, so it gets one try.
    negligible = solved & (
        gain <= jnp.where(check.failures > 0, now.tolerance, now.target + now.slack)
    )
    credible = check.failures >= check.rescues // RESCUES
    vanished = over & (check.failures > 1) & stopping.has_vanished(it.monitor, it.point.fun, now)
    arrived = once(vanished | (credible & (negligible | (in_vain & excused))))
    it = it._replace(
        status=first_that_holds((arrived, Status.PRECISION_LIMIT)),
        phase=_next(over, it.phase),
        fresh=it.fresh & ~usable,
        stiffness=jnp.where(over & ~usable & ~arrived, 0, it.stiffness),
        check=check._replace(probes=check.probes + 1, gain=gain),
        newton_step=jnp.where(concave, downhill, it.newton_step + alpha * s),
        residual=residual,
    )
    pair = Secant(s, y, ys, ys, usable, first=jnp.bool_(False))
    return it, Lesson.none(s)._replace(pair=pair, resumed=over, stretch=stretch)


def next_newton_probe(it: Iterate, site: Site, lesson: Lesson, d: Array) -> Array:
    """The next probe of the Newton step, given the model's step d for the residual."""
    energy, pair = it.check.energy, lesson.pair
    move = probes.newton_probe(site, it.stiffness, energy, it.residual, d, pair.s, pair.y)
    return jnp.where(lesson.stretch == 1, move, lesson.stretch * it.direction)


def _next(resumed: Array, otherwise: Array) -> Array:
    return jnp.where(resumed, Phase.SEARCH.value, otherwise)
