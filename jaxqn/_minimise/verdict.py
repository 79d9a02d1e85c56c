"""The stopping rule: what the measurements at a stall prove."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, largest
from jaxqn._base.status import Status, first_that_holds
from jaxqn._minimise.diagonal import Diagonal
from jaxqn._minimise.iterate import Attempt, Iterate
from jaxqn._minimise.newton_step import CONCAVE, OPEN, SOLVED, NewtonStep
from jaxqn._minimise.stall import ALIKE, GROWTH, MAX_PROBES, Stall
from jaxqn._problem.thresholds import JITTER, ROUGHEST, VANISHED
from jaxqn._survey.claim import Claim, Findings

# A solve fails after more than this many checks in a row whose gain could not be had.
MAX_FAILURES = 3
# A solve that checks keep rescuing is so ill-conditioned that one more can miss a valley. For each
# this many rescues, one more step must fail before it may claim success.
RESCUES = 4


class Evidence(NamedTuple):
    """What the Newton step shows."""

    step: Array
    gain: Array
    arrived: Array  # x is a minimiser, unless it is on a plateau
    converged: Array  # ... and the default rule holds
    exact: Array  # f is zero, as far as the rounding of x can tell
    level: Array  # the solve would end, or the diagonal would not settle, as at a plateau's edge


def weigh(stall: Stall, diagonal: Diagonal, newton: NewtonStep) -> Evidence:
    """x has arrived if the gain is too small to try for, or is small and was tried for in vain."""
    it, site, failures, last = stall.it, stall.site, stall.failures, stall.it.attempt
    (step, gain, probed), concave = newton.finished(stall, diagonal), newton.outcome == CONCAVE
    # With no slope at all, the probes only look for a way down.
    still = (diagonal.gain(site.grad) == 0) & (newton.outcome == OPEN) & stall.has_budget()
    solved, gain = (newton.outcome == SOLVED) | still, jnp.where(still, 0, gain)
    size, unit, rounding = jnp.abs(site.fun), it.unit(), diagonal.rounding(site)

    # In a valley, the errors of f and x would also excuse the gain that lies along it.
    valley, errors = last.rescues > 1, rounding + it.noise
    errors = jnp.where(valley, jnp.minimum(errors, ROUGHEST), errors)

    # Too small to try for: no value of f could show it.
    unseen = site.eps * size + jnp.minimum(errors, 3 * ROUGHEST * jnp.maximum(size, unit))
    negligible = solved & (gain <= stall.target + unseen)

    # In vain: measured twice alike, since the gain at a kink grows with the probe. If unsolved it
    # is a lower bound, and takes more failures, the more so if the probes should have sufficed.
    doubts = last.rescues if step.size <= MAX_PROBES else jnp.int32(1)
    doubts = jnp.where(concave, doubts + 1, doubts)
    smaller = jnp.maximum(jnp.minimum(gain, last.gain), site.eps * size)
    repeated = jnp.maximum(gain, last.gain) <= GROWTH / 3 * smaller
    in_vain = repeated & ((solved & (failures > 0)) | (probed & (failures > doubts)))
    excused = in_vain & (gain <= stall.ceiling + errors)

    # An f that is all but zero has no valley left to hide a gain in.
    zero = ~concave & (jnp.maximum(size, gain) <= jnp.minimum(rounding, ROUGHEST * unit))
    nothing = jnp.maximum(jnp.minimum(ALIKE * rounding, ROUGHEST * unit), site.eps**3 * unit)
    vanished = zero | ((failures > 1) & (size <= nothing))
    # A singular minimum becomes too narrow a valley just short of where f counts as zero.
    vanished |= valley & (size <= ALIKE * VANISHED * unit)

    demanded = jnp.minimum(last.rescues // RESCUES, MAX_FAILURES + 1)
    credible = stall.knew_noise() & (failures >= demanded)
    # A valley that is narrower than the last digits of x proves nothing. Far along it, not even an
    # f of zero does, which may be a cancellation.
    resolved = ~valley | (rounding <= ROUGHEST * jnp.maximum(size, unit))
    arrived = (vanished & (resolved | ~_is_far(stall))) | (
        (negligible | excused) & credible & resolved
    )
    converged = zero | (solved & (gain <= stall.target))
    terms = jnp.sum(jnp.abs(site.grad * site.x))
    exact = jnp.where(size == 0, terms == 0, size <= ALIKE * site.eps * terms)
    level = stall.due & (arrived | _is_hopeless(stall) | ~diagonal.settled)
    return Evidence(step, gain, arrived, converged, exact, level)


def claim(stall: Stall, diagonal: Diagonal, newton: NewtonStep, evidence: Evidence) -> Claim:
    """What the survey needs to know."""
    it, site, size = stall.it, stall.site, jnp.abs(stall.site.fun)
    rounding = diagonal.rounding(site)
    noise = it.noise + JITTER * (site.eps * size + jnp.sqrt(size * rounding) + 4 * rounding)
    stiffness = jnp.abs(stall.setup.model.diagonal(newton.curvature))
    return Claim(
        stall.setup.problem,
        site,
        read=None,
        flat=site.free & diagonal.flat & (site.x != 0),
        growth=divide(jnp.abs(site.x), it.scale),
        doubt=-stiffness * it.scale * it.scale,
        lengths=diagonal.b**-0.5,
        noise=noise,
        margin=stall.ceiling / ALIKE + noise,
        exact=evidence.exact,
    )


def judge(
    stall: Stall, diagonal: Diagonal, newton: NewtonStep, evidence: Evidence, found: Findings
) -> Iterate:
    """The iterate with its status, and with the step to try if it runs on."""
    it, site, problem, last = stall.it, stall.site, stall.setup.problem, stall.it.attempt
    escapes, arrived = found.drop > 0, evidence.arrived & found.clear
    hopeless = _is_hopeless(stall) & ~arrived
    status = first_that_holds(
        (_has_run_away(stall, evidence.arrived | hopeless), Status.UNBOUNDED),
        (found.undetermined & (evidence.arrived | hopeless), Status.UNDETERMINED),
        (arrived & evidence.converged & problem.limits.has_default_rule(), Status.CONVERGED),
        (arrived, Status.PRECISION_LIMIT),
        (hopeless & stall.line.blocked, Status.NONFINITE),
        (hopeless, Status.LINE_SEARCH_FAILED),
    )
    step = jnp.where(escapes, found.move, evidence.step)
    gain = jnp.where(escapes, found.drop, evidence.gain)
    # A gain that the rounding of x accounts for is no sign of a valley.
    rescued = (stall.failures == 0) & (evidence.gain > diagonal.rounding(site))
    rescued &= ~stall.setup.model.is_stale(it.nit)
    rescues = last.rescues + rescued.astype(jnp.int32)
    return it._replace(
        nfev=found.nfev,
        status=problem.limits.status(status, it.nit, found.nfev),
        curvature=newton.curvature,
        fresh=jnp.bool_(False),
        direction=problem.around(it.point).feasible(site.x, step),
        alpha=jnp.ones_like(it.alpha),
        product=stall.setup.product(newton.curvature, site.grad),
        promise=jnp.full_like(it.promise, jnp.inf),
        idle=jnp.int32(0),
        stalled=jnp.bool_(False),
        attempt=Attempt(
            jnp.where(stall.failures > 0, last.fun, site.fun), gain, stall.failures, rescues
        ),
    )


def _is_hopeless(stall: Stall) -> Array:
    """Whether step after step has failed, although the searches allowed for the noise."""
    return (stall.failures > MAX_FAILURES) & stall.knew_noise()


def _has_run_away(stall: Stall, ending: Array) -> Array:
    """Whether f falls for ever.

    Either f or x has reached the edge of the dtype's range, or x has outgrown a narrow valley that
    still slopes down. Unless the solve is `ending` anyway, both must have outgrown their start.
    """
    it, site, first = stall.it, stall.site, jnp.abs(stall.it.first_value)
    fun, size, edge = site.fun, largest(site.x), float(jnp.finfo(site.x.dtype).max) ** 0.9
    sloping = stall.line.rounding > site.eps * -fun / 2
    outgrown = (size * site.eps > largest(it.scale)) & (site.eps * fun < -first)
    sliding = sloping & ((ending & _is_far(stall)) | outgrown)
    return (fun < -first) & ((fun < -edge) | (size > edge) | sliding)


def _is_far(stall: Stall) -> Array:
    """Whether x has outgrown its scale by half of its digits."""
    return largest(stall.site.x) * stall.site.eps**0.5 > largest(stall.it.scale)
