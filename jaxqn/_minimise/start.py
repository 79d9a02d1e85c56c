"""The first evaluation."""

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import largest, select
from jaxqn._base.protocol import Point
from jaxqn._base.status import Status, first_that_holds
from jaxqn._minimise import units
from jaxqn._minimise.iterate import Iterate, Lesson, Phase
from jaxqn._minimise.problem import Problem
from jaxqn._minimise.stopping import Monitor

MAX_MOVES = 4


def after_start(
    problem: Problem, it: Iterate, trial: Point, valid: Array
) -> tuple[Iterate, Lesson]:
    """Guess the scales. A start that is not finite on a bound moves inwards, ever less far."""
    first = it.check.probes == 0
    finite = jnp.isfinite(trial.x) & jnp.isfinite(problem.gradient(trial))
    usable = jnp.isfinite(trial.fun) & jnp.all(finite) & (first | ~(trial.fun > it.point.fun))
    point = select(first | usable, trial, it.point)
    grad = jnp.where(usable, problem.projected(point), 0)
    scale = jnp.where(first, units.guess_scale(point.x, point.fun, grad), it.scale)

    inwards = problem.region.inwards(point.x, problem.gradient(point), scale)
    inwards = problem.eps**0.5 * jnp.where(first, inwards, it.direction)
    again = ~usable & jnp.any(inwards != 0) & (it.check.probes < MAX_MOVES) & problem.has_budget(it)
    it = it._replace(
        point=point,
        status=first_that_holds(
            (~valid, Status.INVALID_INPUT), (~usable & ~again, Status.NONFINITE)
        ),
        phase=jnp.where(again, it.phase, Phase.SEARCH.value),
        scale=scale,
        direction=inwards,
        check=it.check._replace(probes=it.check.probes + 1),
        stride=it.stride._replace(decrease=jnp.abs(point.fun)),
        monitor=Monitor.at(point.fun, largest(scale)),
    )
    restart = it.fresh & valid & usable & ~problem.is_stationary(point)
    return it, Lesson.none(grad)._replace(
        restart=restart, diagonal=units.first_diagonal(scale, grad)
    )
