"""When a fit has arrived, and what to do when it stalls before that.

Gauss–Newton's own gain settles nearly every fit. It does not vanish where J loses rank at the
minimum, so a stall is followed by a probe of each entry, which measures the whole Hessian. Before
any end, entries on which the residual hardly depends are moved a long way, in case of a plateau.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._base import control
from jaxqn._base.arrays import divide, epsilon, select
from jaxqn._base.protocol import Point
from jaxqn._base.status import Status, first_that_holds
from jaxqn._fit import steps
from jaxqn._fit.iterate import Course, FitIterate, Outcome, Phase
from jaxqn._problem.region import Unconstrained
from jaxqn._problem.thresholds import FACTORS, PATIENCE, ROUGHEST, VANISHED


def has_arrived(it: FitIterate, gain: Array, eps: float) -> Array:
    """The default rule, given the Gauss–Newton gain."""
    bulk = it.here.bulk
    target = max(epsilon(bulk) ** 1.5, 1e-16) * bulk
    return gain <= target + jnp.minimum(it.rounding(eps), eps * bulk)


def has_vanished(it: FitIterate) -> Array:
    """Whether the residual is zero, or as good as that on the way to a minimum at the origin."""
    return it.here.size <= VANISHED * jnp.minimum(it.course.first, 1)


def after_stall(
    it: FitIterate, gain: Array, blocked: Array, hidden: Array, degenerate: Array, eps: float
) -> tuple[Course, Array]:
    """A verdict, if nothing is left to gain or the last check was in vain. Otherwise, a check.

    No success is given if rounding has `hidden` a gain, and only an exact one if J is `degenerate`.
    """
    course, here = it.course, it.here
    small = steps.negligible(it, eps)
    in_vain = divide(course.checked, here.size) - 1 <= steps.noise(it, eps) + eps**0.5
    fall = jnp.minimum(course.first - here.size, 1)
    excusable = small + ROUGHEST * here.bulk + divide(eps * fall, here.size) ** 2
    # Noise stops a fit by spoiling its steps. One that still creeps on is in a valley.
    spoilt = in_vain & (course.turns < PATIENCE)
    excused = spoilt & (jnp.minimum(gain, course.measured) <= excusable)
    status = first_that_holds(
        ((here.cost <= it.rounding(eps)) & ~hidden, Status.CONVERGED),
        (((gain <= small) | in_vain) & degenerate, Status.LINE_SEARCH_FAILED),
        (((gain <= small) | excused) & ~hidden, Status.PRECISION_LIMIT),
        (in_vain & blocked, Status.NONFINITE),
        (in_vain, Status.LINE_SEARCH_FAILED),
    )
    extent = jnp.where(course.extent > 0, course.extent, 1)
    probing = course.entering(Phase.PROBE)._replace(
        scale=jnp.maximum(here.columns, here.size / extent), secant=jnp.zeros_like(course.secant)
    )
    return select(status == Status.RUNNING.value, probing, course), status


def next_probe(it: FitIterate, region: Unconstrained, eps: float) -> Array:
    """x with one entry moved a little, to the side that has more room."""
    x, course = it.point.x, it.course
    h = jnp.maximum(eps**0.5 * it.here.size / course.scale, 16 * eps * jnp.abs(x))
    up, down = region.clip(x + h), region.clip(x - h)
    moved = jnp.where(2 * (up - x) > x - down, up, down)
    return jnp.where(jnp.arange(x.size) == course.turns, moved, x)


def after_probe(
    it: FitIterate, trial: Point, region: Unconstrained, eps: float
) -> tuple[Course, Outcome]:
    """Take in one column of S. After the last, go on with the Hessian as measured."""
    course, u = it.course, it.step_to(trial.x)
    *_, z = steps.gradients(it, trial.sample, course.scale)
    column = divide(z, jnp.sum(u))
    S = jnp.where(jnp.isfinite(column)[:, None] & (u != 0)[None, :], column[:, None], course.secant)
    course = course._replace(secant=S, turns=course.turns + 1)

    def measured() -> Course:
        whole = course._replace(secant=(S + S.T) / 2)
        model, free = steps.free_model(it, region)
        gain = steps.with_secant(model, free, whole.secant, eps**0.5)[0].gain
        firmer = jnp.sqrt(jnp.maximum(1, jnp.abs(jnp.diagonal(S))))
        whole = steps.fresh(whole._replace(longest=course.scale * firmer), it.point)
        return whole._replace(structured=jnp.bool_(True), checked=it.here.size, measured=gain)

    done = course.turns >= u.size
    course = control.cond(done, measured, lambda: course)
    return course, Outcome(jnp.bool_(False), done & (course.measured <= steps.negligible(it, eps)))


def flat_entries(it: FitIterate) -> Array:
    """The entries whose doubling would hardly change the residual, or zeros that it ignores."""
    x, here = it.point.x, it.here
    flat = here.columns * jnp.abs(x) < ROUGHEST * here.size
    return jnp.where(x == 0, here.columns == 0, flat) & ~it.held


def next_look(it: FitIterate, region: Unconstrained) -> Array:
    """x with its flat entries divided or multiplied by a power of ten."""
    x = it.point.x
    factor = lax.dynamic_index_in_dim(jnp.array(FACTORS, x.dtype), it.course.turns, keepdims=False)
    return region.clip(jnp.where(flat_entries(it), factor * jnp.where(x == 0, 1, x), x))


def after_look(it: FitIterate, trial: Point, eps: float) -> tuple[Course, Outcome]:
    """If the cost has fallen, start again from there."""
    course, there = it.course, trial.sample
    lower = there.is_finite() & (it.decrease_to(there) > 4 * steps.noise(it, eps))
    zeros = jnp.zeros_like(course.scale)
    blank = course._replace(longest=zeros, scale=zeros, structured=jnp.bool_(False))
    course = select(lower, steps.fresh(blank, trial), course._replace(turns=course.turns + 1))
    return course, Outcome(lower, jnp.bool_(False))


def has_looked(course: Course) -> Array:
    """Whether a look has ended with nothing found."""
    return course.is_in(Phase.LOOK) & (course.turns >= len(FACTORS))
