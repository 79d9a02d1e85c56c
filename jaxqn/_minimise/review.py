"""What comes next when the usual step may not: an end, a check, or the next probe of one."""

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import select
from jaxqn._base.status import Status, first_that_holds, is_success
from jaxqn._minimise import check, plateau, stopping, units
from jaxqn._minimise.iterate import Iterate, Lesson, Phase
from jaxqn._minimise.probes import LEVERAGE, Site
from jaxqn._minimise.problem import Problem
from jaxqn._minimise.stopping import Levels
from jaxqn._search.line import Line


def review(problem: Problem, it: Iterate, before: Iterate, lesson: Lesson, d: Array) -> Iterate:
    """Choose the next evaluation. `it` is `before` aimed along the model's step d."""
    site, levels = problem.survey(it)
    due = it.is_in(Phase.SEARCH) & (it.status == Status.RUNNING.value) & ~lesson.resumed
    it = _judge(problem, it, site, levels, due, lesson.stalled, ended=before.line)

    checking = it.is_in(Phase.STIFFNESS) | it.is_in(Phase.NEWTON)
    move = check.next_probe(it._replace(direction=before.direction), site, lesson, d)
    move = jnp.where(checking, move, before.direction)
    it = select(it.is_in(Phase.SEARCH), it, it.probing(move))

    claimed = is_success(it.status) & ~it.is_in(Phase.PLATEAU)
    if problem.limits.gtol is None:
        met = claimed & levels.is_met(it.point.fun, it.check.gain)
        it = it._replace(status=jnp.where(met, Status.CONVERGED.value, it.status))
    return plateau.look(it, site, levels, claimed & problem.has_budget(it))


def _judge(
    problem: Problem,
    it: Iterate,
    site: Site,
    levels: Levels,
    due: Array,
    stalled: Array,
    ended: Line,
) -> Iterate:
    """If `due`, between the search that `ended` and the next: stop, go on, or begin a check."""
    point, promise = it.point, -it.line.slope / 2
    measured = units.gain_of_one_entry(site.grad, it.stiffness)
    it = it._replace(monitor=it.monitor.after_gain(measured))
    stationary, arrived = problem.is_stationary(point), jnp.bool_(False)
    # A step that promises less than rounding x costs is not worth a search.
    stalled |= promise <= site.eps * jnp.sum(jnp.abs(site.grad * site.x))
    stalled |= it.monitor.idle >= stopping.PATIENCE
    if problem.limits.gtol is None:
        gain = jnp.maximum(promise, measured)
        arrived = levels.is_met(point.fun, gain) & (promise > 0)
        arrived = (arrived & (it.check.rescues < check.RESCUES)) | stationary
        # The model has no more to offer, and the evidence is far off or has stopped growing.
        hopeful = (gain <= LEVERAGE * levels.target) & (it.monitor.idle == 0)
        stalled |= (promise <= levels.target) & ~hopeful
    # A search that the budget cut short has not stalled.
    stalled &= due & ~arrived & ~stationary & (it.nfev < problem.limits.maxfev)

    checking = check.begin(it, site, levels, ended.roughness)
    hopeless = stalled & (checking.check.failures > check.MAX_FAILURES)
    status = first_that_holds(
        (stopping.has_run_away(it.monitor, point, site.grad, stalled), Status.UNBOUNDED),
        (arrived, Status.CONVERGED),
        (hopeless & ended.blocked, Status.NONFINITE),
        (hopeless, Status.LINE_SEARCH_FAILED),
    )
    return select(stalled, checking, it)._replace(status=jnp.where(due, status, it.status))
