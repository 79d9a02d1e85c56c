"""The one minimisation algorithm: a turn evaluates f once, then moves the trial or the iterate.

The start and the probes of a check are turns like any other, which keeps a single copy of f in the
compiled program, and the problems of a batch need not be in the same phase.

The usual turn accepts its trial, updates the model and aims again. Everything else is behind a
`cond`, so that it costs nothing until it is needed. Where a batch runs in lockstep, JAX turns
those into selections.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._base.arrays import dot, epsilon, filled_like, largest, select
from jaxqn._base.protocol import Learnt, Point
from jaxqn._base.pytree import pytree
from jaxqn._base.status import Status, first_that_holds
from jaxqn._minimise import check, plateau, step, units
from jaxqn._minimise.iterate import Check, Iterate, Lesson, Phase
from jaxqn._minimise.problem import Problem
from jaxqn._minimise.review import review
from jaxqn._minimise.start import after_start
from jaxqn._minimise.step import Stride
from jaxqn._minimise.stopping import Monitor
from jaxqn._models.base import Model
from jaxqn._search.line import Line, LineSearch, Reading, Verdict, begin


@pytree
@dataclasses.dataclass(frozen=True)
class Minimiser:
    """A minimisation problem, with the method that solves it."""

    evaluate: Callable[[Array], Point]  # its x is the argument as the objective saw it, rounded
    model: Model
    search: LineSearch
    problem: Problem
    hess_inv0: Array | None

    minimises: ClassVar[bool] = True

    def start(self, x: Array, earlier: Learnt | None) -> Iterate:
        """The state before the first evaluation, which resumes from an `earlier` solve's model."""
        x = self.problem.region.clip(x)
        zero, zeros, none = jnp.zeros((), x.dtype), filled_like(x, 0), jnp.int32(0)
        guessed = jnp.bool_(self.hess_inv0 is None and not self.model.self_starting)
        curvature, fresh = earlier or Learnt(self.model.init(x, self.hess_inv0), guessed)
        aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: self.evaluate(x).aux))
        return Iterate(
            point=Point(x, zero, zeros, aux),
            nit=none,
            nfev=none,
            status=jnp.int32(Status.RUNNING),
            curvature=curvature,
            fresh=fresh,
            step_size=zero,
            phase=jnp.int32(Phase.START),
            scale=filled_like(x, 1),
            stiffness=zeros,
            direction=zeros,
            length=zero,
            inside=jnp.bool_(False),
            line=begin(zero, zero, zero, zero, zero, self.problem.limits.max_step),
            stride=Stride(zero, zero),
            monitor=Monitor.at(zero, zero),
            check=Check.none(x.dtype),
            newton_step=zeros,
            residual=zeros,
        )

    def turn(self, it: Iterate) -> Iterate:
        """Evaluate f at the trial point, and act on what the line search makes of it."""
        x, tangent, linear, bent = self._trial(it)
        trial = self.evaluate(x)
        slope = dot(self.problem.gradient(trial), tangent)
        reading = Reading(trial.fun, slope, linear, it.monitor.start)

        alpha, yes, no = it.line.alpha, jnp.bool_(True), jnp.bool_(False)
        line, inside, verdict = lax.cond(
            self.search.accepts(it.line, reading) & it.is_in(Phase.SEARCH),
            lambda: (it.line, it.inside, Verdict(yes, yes, yes, no)),
            lambda: self._search(it, reading, bent),
        )
        it = it._replace(nfev=it.nfev + 1, line=line, inside=inside)
        return lax.cond(
            verdict.over, lambda: self._conclude(it, alpha, trial, verdict, bent), lambda: it
        )

    def _trial(self, it: Iterate) -> tuple[Array, Array, Array | None, Array | bool]:
        grad = self.problem.gradient(it.point)
        d, limit = it.direction, self.problem.limits.max_step
        if limit is not None:
            # A search keeps to the limit by its α, and a probe has none to choose.
            d = jnp.where(it.is_in(Phase.SEARCH) | (limit <= 0), d, jnp.clip(d, -limit, limit))
        return self.problem.region.follow(it.point.x, grad, d, it.line.alpha, it.inside)

    def _search(
        self, it: Iterate, reading: Reading, bent: Array | bool
    ) -> tuple[Line, Array, Verdict]:
        """Judge a trial that is not plainly acceptable. A start or a probe needs no search."""
        line = step.resolved(it.line, it.point.x, it.direction, it.scale, self.problem.eps)
        budget = self.problem.limits.maxfev - it.nfev - 1
        line, verdict = self.search.step(line, reading, bent, budget)
        searching, inside = it.is_in(Phase.SEARCH), it.inside
        if bent is not False:
            # A trial that failed on a bound is repeated just inside.
            finite = jnp.isfinite(reading.value) & jnp.isfinite(reading.slope)
            again = bent & ~finite & ~inside & (budget > 1)
            line, inside = select(again, it.line, line), inside | again
            verdict = Verdict(*(flag & ~again for flag in verdict))
        verdict = Verdict(*(flag & searching for flag in verdict))
        return line, inside, verdict._replace(over=verdict.over | ~searching)

    def _conclude(
        self, it: Iterate, alpha: Array, trial: Point, verdict: Verdict, bent: Array | bool
    ) -> Iterate:
        """Take in an evaluation that ends a search, or needs none, and plan the next."""
        before, limits = it.point, self.problem.limits
        phases = [
            lambda: after_start(self.problem, it, trial, self._is_valid()),
            lambda: self._after_search(it, alpha, trial, verdict, bent),
            lambda: self._after_probe(it, trial),
        ]
        it, lesson = lax.switch(it.phase, phases)
        # To update and to restart are one pass over the model, which XLA does in place.
        curvature = self.model.update(it.curvature, lesson.pair, it.point.x, self.hess_inv0 is None)
        it = it._replace(curvature=self.model.restart(curvature, lesson.diagonal, lesson.restart))
        it = self._plan(it, lesson)

        stepped, point = verdict.satisfied, it.point
        status = first_that_holds(
            (it.is_in(Phase.SEARCH) & self.problem.is_stationary(point), Status.CONVERGED),
            (stepped & limits.small_decrease(before.fun, point.fun), Status.SMALL_DECREASE),
            (stepped & limits.small_step(before.x, point.x), Status.SMALL_STEP),
            (it.nit >= limits.maxiter, Status.MAX_ITERATIONS),
            (it.nfev >= limits.maxfev, Status.MAX_EVALUATIONS),
        )
        return it._replace(status=jnp.where(it.status == Status.RUNNING.value, status, it.status))

    def _after_search(
        self, it: Iterate, alpha: Array, trial: Point, verdict: Verdict, bent: Array | bool
    ) -> tuple[Iterate, Lesson]:
        """Move to the trial if it was accepted, and see what its pair shows."""
        before, line, moved, region = it.point, it.line, verdict.accepted, self.problem.region
        point, grad = select(moved, trial, before), self.problem.gradient(before)
        s = point.x - before.x
        y = region.free_part(point.x, s, self.problem.gradient(point) - grad)
        ys, decrease = dot(y, s), before.fun - point.fun
        # After a straight step along -Hg, Bs = -αg. A step that is mostly noise would enlarge the
        # model at random.
        blurred = -alpha * line.slope <= line.noise
        sBs = jnp.where(bent | blurred, ys, -alpha * (alpha * line.slope))
        Bs = None if self.search.ensures_curvature else region.free_part(point.x, s, -alpha * grad)
        pair = step.secant(self.model, s, y, sBs, Bs, verdict.satisfied, it.fresh)
        quadratic = units.is_quadratic(decrease, dot(grad, s), ys, line.noise)
        it = it._replace(
            point=point,
            nit=it.nit + moved.astype(jnp.int32),
            status=first_that_holds((verdict.endless, Status.UNBOUNDED)),
            fresh=it.fresh & ~pair.usable,
            step_size=jnp.where(moved, alpha, it.step_size),
            stiffness=units.after_step(it.stiffness, y, ys, quadratic, line.noise),
            stride=select(moved, Stride.of(decrease, alpha * it.length, line.noise), it.stride),
            monitor=it.monitor.after_step(point.fun),
        )
        return it, Lesson.none(s)._replace(pair=pair, stalled=~verdict.satisfied)

    def _after_probe(self, it: Iterate, trial: Point) -> tuple[Iterate, Lesson]:
        site, levels = self.problem.survey(it)
        probe = site.probe(trial)
        # The first three are in the order of their phases.
        takers = [
            check.after_stiffness_probe,
            check.after_newton_probe,
            plateau.after_probe,
            plateau.leave,
        ]
        index = jnp.where(plateau.has_ended(it, levels, probe), 3, it.phase - Phase.STIFFNESS.value)
        return lax.switch(index, [partial(take, it, site, levels, probe) for take in takers])

    def _plan(self, it: Iterate, lesson: Lesson) -> Iterate:
        """Aim a search along the model's step. Unless all is as usual, review that."""
        problem, searching, (x, fun, *_) = self.problem, it.is_in(Phase.SEARCH), it.point
        grad, reach = problem.gradient(it.point), units.reach(x, it.scale)
        stepping = searching & ~lesson.resumed

        def descend(g: Array) -> Array:
            return jnp.where(lesson.resumed, it.newton_step, self.model.direction(it.curvature, g))

        near = reach * jnp.where(stepping, jnp.minimum(1, it.stride.length), 0)
        d = problem.region.direction(x, jnp.where(searching, grad, it.residual), near, descend)
        noise = step.noise(x, fun, problem.projected(it.point), problem.eps) + it.monitor.noise
        direction, length, line = step.aim(
            self.model,
            self.search,
            it.point._replace(grad=grad),
            d,
            reach=reach,
            noise=noise,
            last=it.stride,
            fresh=it.fresh,
            trusted=lesson.resumed | (self.hess_inv0 is not None),
            max_step=problem.limits.max_step,
        )
        aimed = it._replace(direction=direction, length=length, inside=jnp.bool_(False), line=line)
        promising = -line.slope > 2 * noise + epsilon(fun) ** 2 * jnp.abs(it.monitor.start - fun)
        usual = stepping & promising & ~lesson.stalled & (it.monitor.idle == 0)
        return lax.cond(usual, lambda: aimed, lambda: review(problem, aimed, it, lesson, d))

    def _is_valid(self) -> Array:
        valid = (
            self.problem.limits.is_valid() & self.problem.region.is_valid() & self.search.is_valid()
        )
        if (H := self.hess_inv0) is not None:
            diagonal = H if H.ndim == 1 else jnp.diagonal(H)
            valid &= jnp.all(jnp.isfinite(H)) & jnp.all(diagonal > 0)
        return valid

    def summary(self, it: Iterate) -> tuple[Array, Array]:
        """The value and the gradient's norm, for a history or a progress bar."""
        return it.point.fun, largest(self.problem.projected(it.point))

    def pin(self, point: Point) -> tuple[Array, Array | None]:
        """x with its active entries taken from their bounds, and the mask of the free ones."""
        return self.problem.region.pin(point.x, point.grad)
