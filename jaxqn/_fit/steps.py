"""The usual turn: judge a step by its model, learn from it, and choose the next."""

import jax.numpy as jnp
from jax import Array

from jaxqn._base import control, formulas
from jaxqn._base.arrays import divide, dot, epsilon, largest, row_products, select
from jaxqn._base.protocol import Point
from jaxqn._fit import trust
from jaxqn._fit.iterate import Course, FitIterate, Outcome, Phase
from jaxqn._fit.sample import Sample
from jaxqn._fit.trust import Quadratic
from jaxqn._problem.region import Box, Unconstrained
from jaxqn._problem.thresholds import JITTER, PATIENCE

# Shares of the predicted decrease that make a step acceptable, poor and good.
ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75
# While a step removes this share of the cost, the residual may be small, and S only does harm.
BRISK = 0.2
# The first radius is the length of x, but at least this share of the residual's.
FIRST_RADIUS = 0.1


def fresh(course: Course, point: Point) -> Course:
    """The course from a point of which nothing more is known."""
    here = point.sample
    course = course.at(point).entering(Phase.STEP)
    reach = trust.length(divide(course.scale * point.x, here.size))
    reach = jnp.where(reach == 0, 1, jnp.clip(reach, FIRST_RADIUS, 1 / epsilon(reach)))
    return course._replace(radius=here.size * reach)


def noise(it: FitIterate, eps: float) -> Array:
    """The error to expect in a decrease, as a share of ‖r‖²."""
    rows = jnp.maximum(it.terms.rows(it.here.residual), 1)
    return JITTER * (eps * it.here.cost + jnp.sqrt(it.rounding(eps) / rows))


def negligible(it: FitIterate, eps: float) -> Array:
    """A gain that not even slopes can show."""
    return JITTER * eps * it.here.bulk + it.rounding(eps)


def gradients(it: FitIterate, there: Sample, scale: Array) -> tuple[Array, Array, Array]:
    """The gradient here, that there, and z = (J₊ - J)ᵀr₊, each over D‖r‖."""
    here = it.here
    before = here.cosines * divide(here.columns, scale)
    after = there.cosines * divide(there.columns, scale) * divide(there.size, here.size)
    # Subtracting first leaves no noise in the entry of a column that has not changed.
    z = row_products(there.pull - here.pull, there.residual * divide(1, here.size))
    return before, after, divide(z, scale)


def after_step(it: FitIterate, trial: Point, eps: float) -> tuple[Course, Outcome]:
    """Accept or reject the trial, and adjust the radius and the model."""
    course, there, u = it.course, trial.sample, it.step_to(trial.x)
    plain = it.model().decrease(u)
    structured = plain - dot(u, row_products(course.secant, u)) / 2
    predicted = jnp.where(course.structured, structured, plain)

    grown = course.at(trial)
    s = it._replace(course=grown).step_to(trial.x)
    before, after, z = gradients(it, there, grown.scale)
    # Slopes measure a small decrease far better than the difference of two costs.
    shown, by_slopes = it.decrease_to(there), -dot(before + after, s) / 2
    decrease = jnp.where(jnp.abs(shown - by_slopes) <= noise(it, eps), by_slopes, shown)
    accepted = there.is_finite() & (decrease > ACCEPTABLE * jnp.maximum(predicted, 0))

    secant = formulas.structured_secant(grown.secant, s, after - before, z)
    changed = jnp.abs(there.heights - it.here.heights) > eps**0.5 * it.here.heights
    grown = grown._replace(
        secant=jnp.where(jnp.isfinite(jnp.sum(secant)), secant, 0),
        nonlinear=course.nonlinear | jnp.any(changed),
        turns=jnp.where(shown > noise(it, eps), 0, course.turns + 1),
    )
    ratio = jnp.where(accepted, divide(decrease, predicted), 0)
    length = jnp.minimum(trust.length(u) * it.here.size, course.radius)
    # A model that was all but exact, as for a linear fit, is trusted much further.
    growth = jnp.clip(0.1 / (jnp.abs(1 - ratio) + eps), 2, 10)
    radius = jnp.where(ratio > GOOD, jnp.maximum(course.radius, growth * length), course.radius)
    better = jnp.abs(decrease - structured) < jnp.abs(decrease - plain)
    course = select(accepted, grown, course)._replace(
        radius=jnp.where(ratio < POOR, jnp.where(accepted, 0.5, 0.25) * length, radius),
        structured=better & accepted & (decrease < BRISK * it.here.cost),
    )
    exhausted = ~accepted & ~(predicted > negligible(it, eps))
    return course, Outcome(accepted, exhausted | (course.turns >= PATIENCE))


def free_model(it: FitIterate, region: Unconstrained) -> tuple[Quadratic, Array]:
    """The Gauss–Newton model in the entries that no bound holds back, and those entries."""
    model, cosines = it.model(), it.here.cosines
    if not region.bends:
        return model, jnp.full(cosines.shape, True)
    free = jnp.asarray(region.free(it.point.x, cosines))
    return model.restricted(free), free


def with_secant(model: Quadratic, free: Array, S: Array, error: float) -> tuple[Quadratic, Array]:
    """`Quadratic.plus` in the free entries."""
    return model.plus(jnp.where(free[:, None] & free[None, :], S, 0), error)


def aim(
    it: FitIterate, model: Quadratic, free: Array, region: Unconstrained, max_step: Array | None
) -> tuple[Course, Array]:
    """The course with the next trial, and that step's length as a share of the model's own."""
    course, x, size = it.course, it.point.x, it.here.size

    def structure() -> tuple[Quadratic, Array]:
        structured, definite = with_secant(model, free, course.secant, 0)
        usable = definite | (course.checked == size)
        return select(usable, structured, model), usable

    model, structured = control.cond(
        course.structured, structure, lambda: (model, course.structured)
    )
    u, damped = trust.within_radius(model, divide(course.radius, size))
    share = divide(trust.length(u), trust.length(model.minimum()))
    to_x = divide(size, course.scale)
    s = u * to_x
    if isinstance(region, Box):
        low, high = ((side - x) / to_x for side in (region.lower, region.upper))
        u = trust.within_box(damped, u, low, high)
        # Overshooting lets the clip put an entry exactly on its bound, whatever the rounding.
        s = jnp.where((u <= low) | (u >= high), 2, 1) * u * to_x
        s = jnp.where(max_step is None, s, region.clip(x + s) - x)
    if max_step is not None:
        s *= jnp.minimum(1, divide(max_step, largest(s)))
    to, *_ = region.follow(x, s, s, jnp.ones_like(size), course.inside)
    return course._replace(x=to, structured=structured), share
