"""The first evaluation, and the first step's direction and length."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import epsilon, largest, once, select, uneven
from jaxqn._base.protocol import Point
from jaxqn._base.status import Status, first_that_holds
from jaxqn._minimise.iterate import Iterate, Setup
from jaxqn._problem.scales import first_diagonal, guess_scale

# A start that is not finite on a bound moves inwards, ever less far, at most this often.
MAX_MOVES = 4
# A first step that would go halfway across the box goes this share of the way instead.
BOX_SHARE = 0.1
# Unknowns that start alike would stay alike, and end on a saddle. So the first H is uneven, by
# this power of the dtype's ε: enough to show above the tolerance, and little enough to cost little.
UNEVENNESS = 0.4


class Start(NamedTuple):
    """A loop of one turn or, if f is not finite on a bound, a few. A started iterate skips it."""

    setup: Setup
    it: Iterate

    def first(self) -> Iterate:
        stopped = self.it.status != Status.RUNNING.value
        return self.it._replace(started=jnp.where(stopped, 1, self.it.started))

    def going(self, it: Iterate) -> Array:
        # From a count, XLA can tell that there is one turn, and drops the loop.
        return it.started < 1

    def ask(self, it: Iterate) -> Array:
        return self.setup.problem.near(it.point.x, it.direction)

    def tell(self, it: Iterate, trial: Point) -> Iterate:
        problem, moves = self.setup.problem, it.nfev - self.it.nfev
        finite = jnp.isfinite(trial.x) & jnp.isfinite(problem.gradient(trial))
        usable = jnp.isfinite(trial.fun) & jnp.all(finite)
        after = it._replace(point=trial, nfev=it.nfev + 1)
        if not problem.region.bends:
            return _aimed(self.setup, after, usable)
        usable &= (moves == 0) | ~(trial.fun > it.point.fun)
        after = after._replace(point=select((moves == 0) | usable, trial, it.point))
        aimed = _aimed(self.setup, after, usable)
        inwards = problem.region.inwards(trial.x, problem.gradient(trial), aimed.scale)
        move = problem.eps**0.5 * jnp.where(moves == 0, inwards, it.direction)
        again = (aimed.status == Status.NONFINITE.value) & jnp.any(move != 0) & (moves < MAX_MOVES)
        again &= problem.limits.allows(after.nit, after.nfev)
        return select(again, after._replace(direction=move), aimed)

    def result(self, it: Iterate) -> Iterate:
        return it


def _aimed(setup: Setup, it: Iterate, usable: Array) -> Iterate:
    """Guess the scales, and from them the first H."""
    model, problem, (x, fun, *_) = setup.model, setup.problem, it.point
    status = first_that_holds(
        (~setup.is_valid(), Status.INVALID_INPUT),
        (~usable, Status.NONFINITE),
        (problem.meets_gtol(it.point), Status.CONVERGED),
    )
    grad = jnp.where(usable, problem.projected(it.point), 0)
    scale, width = guess_scale(x, fun, grad), problem.region.width()
    scale = jnp.where((width > 0) & (2 * scale > width), BOX_SHARE * width, scale)
    it = it._replace(started=it.started + 1, first_value=fun, scale=scale)

    steepest = largest(grad * scale)
    unevenness = 1 + epsilon(x) ** UNEVENNESS * uneven(x)
    diagonal = once(first_diagonal(scale, grad) * unevenness)
    fresh = it.fresh & (status == Status.RUNNING.value) & (steepest > 0)
    curvature = model.start(it.curvature, x, diagonal, fresh)
    # In a cold start, XLA then drops the model's product.
    d = jnp.where(it.fresh, -diagonal * grad, model.direction(curvature, grad))
    return it._replace(
        status=jnp.where(steepest > 0, problem.limits.status(status, it.nit, it.nfev), status),
        curvature=curvature,
        direction=problem.around(it.point).feasible(x, d),
        product=setup.product(curvature, grad),
    )
