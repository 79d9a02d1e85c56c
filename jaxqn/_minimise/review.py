"""What comes next when the usual step may not: an end, a check, or the next probe of one."""

import jax.numpy as jnp

from jaxqn._base.arrays import once, select
from jaxqn._base.status import Status, first_that_holds, is_success
from jaxqn._minimise import check, plateau, probes, stopping, units
from jaxqn._minimise.iterate import Ending, Iterate, Phase
from jaxqn._minimise.probes import LEVERAGE, Site
from jaxqn._minimise.problem import Problem
from jaxqn._minimise.stopping import Levels


def review(problem: Problem, it: Iterate, ending: Ending) -> Iterate:
    """Let the evaluation that is aimed go ahead, or replace it by a probe, or stop."""
    site, levels = problem.survey(it)
    it = _judge(problem, it, site, levels, ending)
    move = probes.stiffness_probe(site, it.stiffness, it.check.energy)
    it = select(it.is_in(Phase.STIFFNESS), it.probing(move), it)

    claimed = is_success(it.status) & ~it.is_in(Phase.PLATEAU)
    if problem.limits.gtol is None:
        met = claimed & levels.is_met(it.point.fun, it.check.gain)
        it = it._replace(status=jnp.where(met, Status.CONVERGED.value, it.status))
    return plateau.look(it, site, levels, claimed)


def _judge(problem: Problem, it: Iterate, site: Site, levels: Levels, ending: Ending) -> Iterate:
    """Between two searches: stop, go on, or begin a check."""
    due = it.is_in(Phase.SEARCH) & (it.status == Status.RUNNING.value) & ~ending.resumed
    point, promise = it.point, -it.line.slope / 2
    measured = units.gain_of_one_entry(site.grad, it.stiffness)
    it = it._replace(monitor=it.monitor.after_gain(measured))
    stationary, arrived = problem.is_stationary(point), jnp.bool_(False)
    # A step that promises less than rounding x costs is not worth a search.
    stalled = ending.stalled | (promise <= problem.footing(it).rounding)
    stalled |= it.monitor.idle >= stopping.PATIENCE
    if problem.limits.gtol is None:
        gain = jnp.maximum(promise, measured)
        arrived = (
            levels.is_met(point.fun, gain)
            & (promise > 0)
            & levels.is_level(point.fun, site.grad, site.x)
        )
        arrived = (arrived & (it.check.rescues < check.RESCUES)) | stationary
        # The model has no more to offer, and the evidence is far off or has stopped growing.
        hopeful = (gain <= LEVERAGE * levels.target) & (it.monitor.idle == 0)
        stalled |= (promise <= levels.target) & ~hopeful
    # A search that the budget cut short has not stalled.
    stalled = once(stalled & due & ~arrived & ~stationary & (it.nfev < problem.limits.maxfev))

    checking = check.begin(it, site, levels, ending.roughness)
    hopeless = stalled & (checking.check.failures > check.MAX_FAILURES)
    status = first_that_holds(
        (stopping.has_run_away(it.monitor, point, site.grad, stalled), Status.UNBOUNDED),
        (arrived, Status.CONVERGED),
        (hopeless & stopping.has_vanished(it.monitor, point.fun, levels), Status.PRECISION_LIMIT),
        (hopeless & ending.blocked, Status.NONFINITE),
        (hopeless, Status.LINE_SEARCH_FAILED),
    )
    return select(stalled, checking, it)._replace(status=once(jnp.where(due, status, it.status)))
