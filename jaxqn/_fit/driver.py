"""The one algorithm for least squares: each turn evaluates the residual and its Jacobian once."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._base import control
from jaxqn._base.arrays import filled_like, largest, select
from jaxqn._base.protocol import Learnt, Point
from jaxqn._base.pytree import pytree
from jaxqn._base.status import Status, first_that_holds
from jaxqn._fit import check, doubts, steps
from jaxqn._fit.iterate import Course, FitIterate, Outcome, Phase
from jaxqn._fit.losses import Loss
from jaxqn._fit.normal import Normal
from jaxqn._fit.sample import Terms
from jaxqn._problem.problem import Problem
from jaxqn._problem.region import Box


@pytree
@dataclasses.dataclass(frozen=True)
class Fitter:
    """A least-squares problem, with the method that solves it."""

    linearise: Callable[[Array], Point]  # to the residual in `fun`, and Jᵀ in `grad`
    loss: Loss
    problem: Problem
    mask: Array | None = None  # of the rows that count
    enough: Array | None = None  # a gain, as a share of the cost, that the user does not want

    minimises: ClassVar[bool] = True

    def evaluate(self, x: Array) -> Point:
        point = self._terms().sample(self.linearise(x))
        return point._replace(sample=self._terms().for_errors(point.sample))

    def start(self, x: Array, earlier: Learnt | None) -> FitIterate:
        """The state before the first evaluation, which resumes from an `earlier` fit's S."""
        x = self.problem.region.clip(x)
        zero, zeros = jnp.zeros((), x.dtype), filled_like(x, 0)
        none, no = jnp.int32(0), jnp.bool_(False)
        point = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.evaluate, x))._replace(x=x)
        scale, secant = zeros, jnp.zeros_like(point.sample.R)
        if earlier is not None and isinstance(earlier.curvature, Normal):
            scale, secant = earlier.curvature.scale, earlier.curvature.secant
            scale = jnp.where(jnp.isfinite(scale), scale, 0)
        course = Course(
            phase=jnp.int32(Phase.START),
            turns=none,
            x=x,
            inside=no,
            radius=zero,
            longest=scale,
            scale=scale,
            secant=secant,
            structured=no,
            nonlinear=no,
            extent=zeros,
            unsized=x == 0,
            first=zero,
            checked=zero + jnp.inf,
            measured=zero,
            verdict=none,
        )
        return FitIterate(point, none, none, jnp.int32(Status.RUNNING), zero, self._terms(), course)

    def begin(self, it: FitIterate) -> FitIterate:
        return it

    def advance(self, it: FitIterate, until: Array | None) -> FitIterate:
        """Evaluate one trial, act on it, and choose the next."""
        before, region, eps = it, self.problem.region, self.problem.eps
        trial = self._terms().sample(self.linearise(it.course.x))
        # These are in the order of the phases.
        takers = [
            lambda: steps.after_step(before, trial, eps),
            lambda: self._after_start(before, trial),
            lambda: check.after_probe(before, trial, region, eps),
            lambda: check.after_look(before, trial, eps),
        ]
        course, outcome = control.switch(it.course.phase, takers)
        stepped, finite = outcome.accepted & ~it.course.is_in(Phase.START), trial.sample.is_finite()
        if region.bends:
            course = course._replace(inside=course.inside | ~finite)
        it = it._replace(
            point=select(outcome.accepted, trial, it.point),
            nit=it.nit + stepped.astype(jnp.int32),
            nfev=it.nfev + 1,
            course=course,
        )
        model, free = steps.free_model(it, region)
        it = self._review(it, model.gain, free, outcome.stalled, blocked=~finite)
        it = it._replace(status=self._status(before, it, stepped))

        def step() -> tuple[Course, Array]:
            return steps.aim(it, model, free, region, self.problem.limits.max_step)

        stepping = it.course.is_in(Phase.STEP) & (it.status == Status.RUNNING.value)
        course, share = control.cond(stepping, step, lambda: (self._aim_aside(it), it.step_size))
        return it._replace(course=course, step_size=share)

    def _after_start(self, it: FitIterate, trial: Point) -> tuple[Course, Outcome]:
        """A start that is not finite on a bound gets a second chance, just inside."""
        course, size = it.course, trial.sample.size
        begun = steps.fresh(course._replace(first=size), trial)
        course = select(trial.sample.is_finite(), begun, course._replace(turns=course.turns + 1))
        return course, Outcome(jnp.bool_(True), jnp.bool_(False))

    def _review(
        self, it: FitIterate, gain: Array, free: Array, stalled: Array, blocked: Array
    ) -> FitIterate:
        """Between two steps: go on, begin a check, or give a verdict, perhaps after a look."""
        eps, course = self.problem.eps, it.course
        if self.problem.limits.gtol is None:
            arrived = check.has_arrived(it, gain, eps)
            if self.enough is not None:
                arrived |= gain <= self.enough * it.here.bulk
        else:
            arrived = jnp.asarray(self.problem.meets_gtol(it.point))
        arrived = course.is_in(Phase.STEP) & (arrived | check.has_vanished(it))

        def unusual() -> tuple[Course, Array]:
            hidden = doubts.is_swamped(it, eps) | doubts.is_lopsided(it, gain, free, eps)
            degenerate = doubts.is_degenerate(it)
            checking, verdict = check.after_stall(it, gain, blocked, hidden, degenerate, eps)
            sound = arrived & ((self.problem.limits.gtol is not None) | ~(hidden | degenerate))
            verdict = jnp.where(sound, Status.CONVERGED.value, verdict)
            looks = (verdict != Status.RUNNING.value) & jnp.any(check.flat_entries(it))
            looking = course.entering(Phase.LOOK)._replace(verdict=verdict)
            after = select(looks, looking, select(sound, course, checking))
            return after, jnp.where(looks, it.status, verdict)

        usual = course, jnp.where(check.has_looked(course), course.verdict, it.status)
        course, status = control.cond(arrived | stalled, unusual, lambda: usual)
        return it._replace(course=course, status=status)

    def _status(self, before: FitIterate, it: FitIterate, stepped: Array) -> Array:
        """The review's status, or else what the input, the tolerances and the budgets say."""
        limits, old, new = self.problem.limits, before.point, it.point
        valid = self.problem.is_valid() & (self.loss.scale > 0)
        hopeless = (it.course.turns > 1) | jnp.all(self._inwards(new) == 0)
        status = first_that_holds(
            (it.course.is_in(Phase.START) & hopeless, Status.NONFINITE),
            *limits.small_step(old, new, stepped),
        )
        status = jnp.where(it.status == Status.RUNNING.value, status, it.status)
        return jnp.where(valid, limits.status(status, it.nit, it.nfev), Status.INVALID_INPUT.value)

    def _aim_aside(self, it: FitIterate) -> Course:
        """The course with the next evaluation that is not a step."""
        x, region, course = it.point.x, self.problem.region, it.course
        probe = check.next_probe(it, region, self.problem.eps)
        to = jnp.where(course.is_in(Phase.PROBE), probe, check.next_look(it, region))
        to = jnp.where(course.is_in(Phase.START), x + self._inwards(it.point), to)
        if (limit := self.problem.limits.max_step) is not None:
            to = jnp.clip(to, x - limit, x + limit)
        return course._replace(x=to)

    def _inwards(self, point: Point) -> Array:
        reach = self.problem.eps**0.5 * jnp.where(point.x == 0, 1, jnp.abs(point.x))
        return self.problem.region.inwards(point.x, point.grad, reach)

    def _terms(self) -> Terms:
        region = self.problem.region
        return Terms(self.loss, self.mask, region if isinstance(region, Box) else None)

    def summary(self, it: FitIterate) -> tuple[Array, Array]:
        return it.point.fun, largest(self.problem.projected(it.point))

    def pin(self, point: Point) -> tuple[Array, Array | None]:
        return self.problem.region.pin(point.x, point.grad)
