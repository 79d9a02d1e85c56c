"""Whether a fit that has stalled has arrived, and the measurements that help if it has not.

Gauss–Newton's own gain settles nearly every fit. It does not vanish where J loses rank at the
minimum, so a stall is followed by a probe of each entry, which measures the whole Hessian. Before
any end, entries on which the residual hardly depends are moved a long way, in case of a plateau.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base import control
from jaxqn._base.arrays import diagonal_of, divide, select
from jaxqn._base.protocol import Point
from jaxqn._base.status import Status, first_that_holds
from jaxqn._base.triangular import entry
from jaxqn._fit import doubts
from jaxqn._fit.descent import first_radius
from jaxqn._fit.iterate import FitIterate, Metric, Setup
from jaxqn._fit.trust import Quadratic
from jaxqn._problem.thresholds import FACTORS, PATIENCE, ROUGHEST


def verdict(setup: Setup, it: FitIterate) -> Array:
    """A status, if nothing is left to gain or the last measurement was in vain. Otherwise RUNNING.

    No success is given if rounding has hidden a gain, and only an exact one if J is degenerate.
    """
    eps, here, gain = setup.problem.eps, it.here, it.gain
    hidden = doubts.is_swamped(it, eps) | doubts.is_lopsided(it, eps)
    degenerate, small = doubts.is_degenerate(it), it.negligible(eps)
    credible = (setup.problem.limits.gtol is not None) | ~(hidden | degenerate)
    in_vain = divide(it.checked, here.size) - 1 <= it.noise(eps) + eps**0.5
    fall = jnp.minimum(it.first - here.size, 1)
    excusable = small + ROUGHEST * here.bulk + divide(eps * fall, here.size) ** 2
    # Noise stops a fit by spoiling its steps. One that still creeps on is in a valley.
    excused = in_vain & (it.idle < PATIENCE) & (jnp.minimum(gain, it.measured) <= excusable)
    return first_that_holds(
        (it.has_arrived(setup) & credible, Status.CONVERGED),
        ((here.cost <= it.rounding(eps)) & ~hidden, Status.CONVERGED),
        (((gain <= small) | in_vain) & degenerate, Status.LINE_SEARCH_FAILED),
        (((gain <= small) | excused) & ~hidden, Status.PRECISION_LIMIT),
        (in_vain & it.blocked, Status.NONFINITE),
        (in_vain, Status.LINE_SEARCH_FAILED),
    )


def _within_max_step(setup: Setup, x: Array, to: Array) -> Array:
    most = setup.problem.limits.max_step
    return to if most is None else jnp.clip(to, x - most, x + most)


class Hessian(NamedTuple):
    """A loop that measures S, one column a turn, if the `status` is open. A descent follows."""

    setup: Setup
    it: FitIterate
    due: Array
    status: Array

    def first(self) -> tuple[Array, Array]:
        return jnp.int32(0), jnp.zeros_like(self.it.metric.secant)

    def going(self, state: tuple[Array, Array]) -> Array:
        affordable = self.it.nfev + state[0] < self.setup.problem.limits.maxfev
        wanted = self.due & (self.status == Status.RUNNING.value)
        return wanted & affordable & (state[0] < self.it.point.x.size)

    def ask(self, state: tuple[Array, Array]) -> Array:
        """x with one entry moved a little, to the side that has more room."""
        it, region, eps = self._rescaled(), self.setup.problem.region, self.setup.problem.eps
        x = it.point.x
        h = jnp.maximum(eps**0.5 * it.here.size / it.metric.scale, 16 * eps * jnp.abs(x))
        up, down = region.clip(x + h), region.clip(x - h)
        moved = _within_max_step(self.setup, x, jnp.where(2 * (up - x) > x - down, up, down))
        return jnp.where(jnp.arange(x.size, dtype=jnp.int32) == state[0], moved, x)

    def tell(self, state: tuple[Array, Array], trial: Point) -> tuple[Array, Array]:
        it = self._rescaled()
        u = it.step_to(trial.x)
        column = divide(it.bend(trial.fun, it.terms.pull(trial)), jnp.sum(u))
        known = jnp.isfinite(column)[:, None] & (u != 0)[None, :]
        return state[0] + 1, jnp.where(known, column[:, None], state[1])

    def result(self, state: tuple[Array, Array]) -> FitIterate:
        (count, S), setup, eps = state, self.setup, self.setup.problem.eps

        def with_secant(S: Array) -> tuple[Metric, Quadratic, Array]:
            it = self._rescaled()
            metric = it.metric._replace(secant=(S + S.T) / 2)
            longest = metric.scale * jnp.sqrt(jnp.maximum(1, jnp.abs(diagonal_of(S))))
            it = it._replace(metric=metric._replace(longest=longest).at(it.point))
            # The model in the new D needs no new factors.
            R = self.it.model.R * divide(self.it.metric.scale, it.metric.scale)[None, :]
            model, _ = self.it.model._replace(R=R).plus(it.free_secant(), eps**0.5)
            return it.metric, model, first_radius(it)

        it, done = self.it._replace(nfev=self.it.nfev + count), count == len(S)
        metric, model, radius = control.rarely(
            done, with_secant, S, (it.metric, it.model, it.radius)
        )
        measured = it._replace(
            structured=jnp.bool_(True),
            idle=jnp.int32(0),
            stalled=it.has_arrived(setup) | (model.gain <= it.negligible(eps)),
            checked=it.here.size,
            measured=model.gain,
        )
        return select(done, measured, it)._replace(metric=metric, model=model, radius=radius)

    def _rescaled(self) -> FitIterate:
        """The iterate whose D suits this point alone."""
        it = self.it
        extent = jnp.where(it.metric.extent > 0, it.metric.extent, 1)
        scale = jnp.maximum(it.here.columns, it.here.size / extent)
        return it._replace(metric=it.metric._replace(scale=scale))


class Plateau(NamedTuple):
    """A loop that divides and multiplies the flat entries by powers of ten, before any `status`.

    If the cost falls, the fit starts again from there.
    """

    setup: Setup
    it: FitIterate
    due: Array
    status: Array

    def first(self) -> tuple[Array, Array]:
        return jnp.int32(0), jnp.bool_(False)

    def going(self, state: tuple[Array, Array]) -> Array:
        # One evaluation is kept for the new start.
        return self._is_open(state) & (
            self.it.nfev + state[0] + 1 < self.setup.problem.limits.maxfev
        )

    def ask(self, state: tuple[Array, Array]) -> Array:
        x = self.it.point.x
        factor = entry(jnp.array(FACTORS, x.dtype), state[0])
        to = jnp.where(self.it.flat(), factor * jnp.where(x == 0, 1, x), x)
        return _within_max_step(self.setup, x, self.setup.problem.region.clip(to))

    def tell(self, state: tuple[Array, Array], trial: Point) -> tuple[Array, Array]:
        it = self.it
        before, after = (it.terms.costs(r, it.here.size) for r in (it.here.residual, trial.fun))
        return state[0] + 1, jnp.sum(before - after) > 4 * it.noise(self.setup.problem.eps)

    def result(self, state: tuple[Array, Array]) -> FitIterate:
        (count, fell), it, limits = state, self.it, self.setup.problem.limits
        leaves, nfev = fell & (it.nit < limits.maxiter), it.nfev + count
        status = jnp.where(fell, Status.RUNNING.value, self.status)
        status = jnp.where(self._is_open(state), Status.MAX_EVALUATIONS.value, status)
        zeros = jnp.zeros_like(it.metric.scale)
        restart = it._replace(
            point=it.point._replace(x=self.ask((count - 1, fell))),
            nit=it.nit + 1,
            step_size=jnp.ones_like(it.step_size),
            started=jnp.bool_(False),
            metric=it.metric._replace(scale=zeros, longest=zeros),
        )
        status = limits.status(status, it.nit, nfev)
        return select(leaves, restart, it)._replace(nfev=nfev, status=status)

    def _is_open(self, state: tuple[Array, Array]) -> Array:
        wanted = self.due & (self.status != Status.RUNNING.value) & jnp.any(self.it.flat())
        return wanted & ~state[1] & (state[0] < len(FACTORS))
