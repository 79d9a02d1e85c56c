"""The usual turn, in a loop of its own: evaluate f, judge the trial, learn from it, aim again.

Nearly all the time goes here, so the loop has no `cond` and does nothing rare. A batch in lockstep
would pay for every branch at every turn, and an accelerator for a trip to the host. A rejected
trial takes the same path as a step, with its results masked.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base import control
from jaxqn._base.arrays import dot, once, select
from jaxqn._base.protocol import Point
from jaxqn._base.status import Status, first_that_holds
from jaxqn._minimise import step, stopping, units
from jaxqn._minimise.iterate import Ending, Iterate, Phase
from jaxqn._minimise.problem import Problem
from jaxqn._minimise.step import Footing, Stride
from jaxqn._models.base import Model, Secant
from jaxqn._search.line import Line, LineSearch, Reading, Verdict


class _Trial(NamedTuple):
    """An evaluation at x + s."""

    point: Point
    reading: Reading
    bent: Array | bool  # the path there met a bound
    s: Array
    y: Array
    ys: Array
    gs: Array


@dataclasses.dataclass(frozen=True)
class Descent:
    """A problem, with the method that takes steps on it."""

    evaluate: Callable[[Array], Point]  # its x is the argument as the objective saw it, rounded
    model: Model
    search: LineSearch
    problem: Problem
    hess_inv0: Array | None

    def descend(self, it: Iterate, until: Array | None) -> tuple[Iterate, Ending]:
        """Take turns until one is unusual, or `nit` reaches `until`.

        A start or a probe is unusual by its phase. It is evaluated here all the same, so that the
        program holds one copy of f, and comes back as the iterate's `point`.
        """

        def going(carry: tuple[Iterate, Ending]) -> Array:
            it, ending = carry
            return ending.usual if until is None else ending.usual & (it.nit < until)

        # In lockstep, a problem that has stopped comes here too.
        running = Ending.none(it.length)._replace(usual=it.status == Status.RUNNING.value)
        return control.while_loop(
            going, lambda carry: self._turn(carry[0]), (it, running), like=it.status
        )

    def aimed(
        self, it: Iterate, d: Array, footing: Footing, trusted: Array | bool = False
    ) -> Iterate:
        """The iterate as a search along d begins."""
        direction, length, line = step.aim(
            self.model,
            self.search,
            it.point._replace(grad=self.problem.gradient(it.point)),
            d,
            scale=it.scale,
            eps=self.problem.eps,
            footing=footing,
            last=it.stride,
            fresh=it.fresh,
            trusted=trusted | (self.hess_inv0 is not None),
            max_step=self.problem.limits.max_step,
        )
        return it._replace(direction=direction, length=length, inside=jnp.bool_(False), line=line)

    def _turn(self, it: Iterate) -> tuple[Iterate, Ending]:
        problem, searching, before = self.problem, it.is_in(Phase.SEARCH), it.point
        trial = self._try(it)
        line, inside, verdict = self._judge(it, trial)
        point = select(verdict.accepted | ~searching, trial.point, before)
        stepped, pair = self._step(it._replace(point=point), before, trial, verdict)

        x = jnp.where(searching | it.is_in(Phase.START), point.x, before.x)
        grad, feasible = problem.region.steer(x, problem.gradient(point), stepped.margin())
        resize, footing = self.hess_inv0 is None, problem.footing(stepped)
        curvature, d, product = self.model.advance(it.curvature, pair, x, resize, grad, it.product)
        stepped = self.aimed(stepped, feasible(d), footing)
        it = select(verdict.over, stepped, it._replace(point=point, line=line, inside=inside))
        it = it._replace(nfev=it.nfev + 1, curvature=curvature, product=product)

        limits, satisfied = problem.limits, verdict.satisfied
        small_decrease = satisfied & limits.small_decrease(before.fun, point.fun)
        small_step = satisfied & limits.small_step(before.x, point.x)
        onwards = satisfied & ~small_decrease & ~small_step & problem.has_budget(it)
        return it, Ending(
            usual=searching
            & (~verdict.over | (onwards & self._is_far_from_a_stop(stepped, footing))),
            resumed=jnp.bool_(False),
            stalled=~satisfied,
            blocked=line.blocked,
            roughness=line.roughness,
            small_decrease=small_decrease,
            small_step=small_step,
        )

    def _try(self, it: Iterate) -> _Trial:
        """Evaluate f at the next point of the path."""
        region, x, grad = self.problem.region, it.point.x, self.problem.gradient(it.point)
        to, tangent, linear, bent = region.follow(x, grad, it.direction, it.line.alpha, it.inside)
        point = self.evaluate(to)
        there, s = self.problem.gradient(point), point.x - x
        s, y = once((s, region.free_part(point.x, s, there - grad)))
        slope, ys, gs = dot(there, tangent), dot(y, s), dot(grad, s)
        return _Trial(
            point, Reading(point.fun, slope, linear, it.monitor.start), bent, s, y, ys, gs
        )

    def _judge(self, it: Iterate, trial: _Trial) -> tuple[Line, Array, Verdict]:
        """Ask the line search. Of a start or a probe it has nothing to say."""
        reading, budget = trial.reading, self.problem.limits.maxfev - it.nfev - 1
        line, verdict = self.search.step(it.line, reading, trial.bent, budget)
        counts, inside = it.is_in(Phase.SEARCH), it.inside
        if trial.bent is not False:
            # A trial that failed on a bound is repeated just inside.
            finite = jnp.isfinite(reading.value) & jnp.isfinite(reading.slope)
            again = trial.bent & ~finite & ~inside & (budget > 1)
            line, inside, counts = select(again, it.line, line), inside | again, counts & ~again
        return line, inside, once(Verdict(*(flag & counts for flag in verdict)))

    def _step(
        self, it: Iterate, before: Point, trial: _Trial, verdict: Verdict
    ) -> tuple[Iterate, Secant]:
        """The iterate and the pair if the search has ended, with a step or without."""
        line, alpha, (*_, s, y, ys, gs) = it.line, it.line.alpha, trial
        # After a straight step along -Hg, Bs = -αg. A step that is mostly noise would enlarge the
        # model at random.
        blurred = -alpha * line.slope <= line.noise
        sBs = jnp.where(trial.bent | blurred, ys, -alpha * (alpha * line.slope))
        Bs = None
        if not self.search.ensures_curvature:
            Bs = -alpha * self.problem.region.free_part(
                it.point.x, s, self.problem.gradient(before)
            )
        pair = step.secant(self.model, s, y, ys, sBs, Bs, verdict.satisfied, it.fresh)

        decrease, length = before.fun - it.point.fun, alpha * it.length
        quadratic = units.is_quadratic(decrease, gs, ys, line.noise)
        moved = it._replace(
            nit=it.nit + 1,
            fresh=it.fresh & ~pair.usable,
            step_size=alpha,
            stiffness=units.after_step(it.stiffness, y, ys, quadratic, line.noise),
            stride=Stride.of(decrease, length, line.noise),
        )
        status = first_that_holds((verdict.endless, Status.UNBOUNDED))
        it = select(verdict.accepted, moved, it)
        monitor = it.monitor.after_step(it.point.fun, jnp.where(verdict.accepted, length, 0))
        return it._replace(status=status, monitor=monitor), pair

    def _is_far_from_a_stop(self, it: Iterate, footing: Footing) -> Array:
        """Whether a review would only let the next search go ahead."""
        fun, promise = it.point.fun, -it.line.slope / 2
        far = (promise > footing.rounding) & (it.monitor.idle < stopping.PATIENCE // 2)
        if self.problem.limits.gtol is None:
            return far & (promise > stopping.target(fun, it.monitor.unit(fun)))
        return far & ~self.problem.is_stationary(it.point)
