"""The one minimisation algorithm: a turn evaluates f once, then moves the trial or the iterate.

The start and the probes of a check are turns like any other, which keeps a single copy of f in the
compiled program, and the problems of a batch need not be in the same phase.

The usual turn accepts its trial, updates the model and aims again. Everything else is behind a
`cond`, so that it costs nothing until it is needed. Where a batch runs in lockstep, JAX turns
those into selections.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._base.arrays import dot, epsilon, filled_like, largest, select
from jaxqn._base.protocol import Learnt, Point
from jaxqn._base.pytree import STATIC, pytree
from jaxqn._base.status import Status, first_that_holds, is_success
from jaxqn._minimise import check, plateau, step, stopping, units
from jaxqn._minimise.box import Unconstrained
from jaxqn._minimise.iterate import Check, Iterate, Lesson, Phase
from jaxqn._minimise.probes import LEVERAGE, Site
from jaxqn._minimise.step import Stride
from jaxqn._minimise.stopping import Limits, Monitor
from jaxqn._models.base import Model
from jaxqn._search.line import Line, LineSearch, Reading, Verdict, begin


@pytree
@dataclasses.dataclass(frozen=True)
class Minimiser:
    """A minimisation problem, with the method that solves it."""

    evaluate: Callable[[Array], Point]  # its x is the argument as the objective saw it, rounded
    model: Model
    search: LineSearch
    region: Unconstrained
    limits: Limits
    hess_inv0: Array | None
    eps: float = dataclasses.field(metadata=STATIC)  # of the coarsest dtype in x and f

    minimises: ClassVar[bool] = True

    def start(self, x: Array, earlier: Learnt | None) -> Iterate:
        """The state before the first evaluation, which resumes from an `earlier` solve's model."""
        x = self.region.clip(x)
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
            line=begin(zero, zero, zero, zero, zero, self.limits.max_step),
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
        slope = dot(self._tame(trial), tangent)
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
        grad = jnp.where(it.is_in(Phase.SEARCH), self._tame(it.point), 0)
        d, limit = it.direction, self.limits.max_step
        if limit is not None:
            # A search keeps to the limit by its α, and a probe has none to choose.
            d = jnp.where(it.is_in(Phase.SEARCH) | (limit <= 0), d, jnp.clip(d, -limit, limit))
        return self.region.follow(it.point.x, grad, d, it.line.alpha, it.inside)

    def _search(
        self, it: Iterate, reading: Reading, bent: Array | bool
    ) -> tuple[Line, Array, Verdict]:
        """Judge a trial that is not plainly acceptable. A start or a probe needs no search."""
        line = step.resolved(it.line, it.point.x, it.direction, it.scale, self.eps)
        budget = self.limits.maxfev - it.nfev - 1
        line, verdict = self.search.step(line, reading, bent, budget)
        searching, no = it.is_in(Phase.SEARCH), jnp.bool_(False)
        # A trial that failed on a bound is repeated just inside.
        finite = jnp.isfinite(reading.value) & jnp.isfinite(reading.slope)
        again = searching & bent & ~finite & ~it.inside & (budget > 1)
        unjudged = it.line, Verdict(over=~searching, accepted=no, satisfied=no, endless=no)
        line, verdict = select(searching & ~again, (line, verdict), unjudged)
        return line, it.inside | again, verdict

    def _conclude(
        self, it: Iterate, alpha: Array, trial: Point, verdict: Verdict, bent: Array | bool
    ) -> Iterate:
        """Take in an evaluation that ends a search, or needs none, and plan the next."""
        before, limits = it.point, self.limits
        it, lesson = self._take_in(it, alpha, trial, verdict, bent)
        # To update and to restart are one pass over the model, which XLA does in place.
        curvature = self.model.update(it.curvature, lesson.pair, it.point.x, self.hess_inv0 is None)
        it = it._replace(curvature=self.model.restart(curvature, lesson.diagonal, lesson.restart))
        it = self._plan(it, lesson)
        claimed = is_success(it.status) & ~it.is_in(Phase.PLATEAU)
        it = lax.cond(claimed, self._confirm, lambda it: it, it)

        stepped, point = verdict.satisfied, it.point
        status = first_that_holds(
            (self._is_stationary(it), Status.CONVERGED),
            (stepped & limits.small_decrease(before.fun, point.fun), Status.SMALL_DECREASE),
            (stepped & limits.small_step(before.x, point.x), Status.SMALL_STEP),
            (it.nit >= limits.maxiter, Status.MAX_ITERATIONS),
            (it.nfev >= limits.maxfev, Status.MAX_EVALUATIONS),
        )
        return it._replace(status=jnp.where(it.status == Status.RUNNING.value, status, it.status))

    def _take_in(
        self, it: Iterate, alpha: Array, trial: Point, verdict: Verdict, bent: Array | bool
    ) -> tuple[Iterate, Lesson]:
        def after_probe() -> tuple[Iterate, Lesson]:
            site = self._site(it)
            kinds = [
                check.after_stiffness_probe,
                check.after_newton_probe,
                plateau.after_probe,
                plateau.leave,
            ]
            kind = jnp.where(
                plateau.has_ended(it, site, trial), len(kinds) - 1, it.phase - Phase.STIFFNESS.value
            )
            return lax.switch(kind, [functools.partial(take, it, site, trial) for take in kinds])

        return lax.switch(
            it.phase,
            [
                lambda: self._after_start(it, trial),
                lambda: self._after_search(it, alpha, trial, verdict, bent),
                after_probe,
            ],
        )

    def _after_start(self, it: Iterate, trial: Point) -> tuple[Iterate, Lesson]:
        """Guess the scales. A start that is not finite on a bound moves inwards, ever less far."""
        first, limits = it.line.trials == 0, self.limits
        tame = self._tame(trial)
        finite = jnp.isfinite(trial.fun) & jnp.all(jnp.isfinite(trial.x) & jnp.isfinite(tame))
        usable = finite & (first | ~(trial.fun > it.point.fun))
        it = it._replace(point=select(first | usable, trial, it.point))
        x, fun, grad = it.point.x, it.point.fun, self._gradient(it)
        scale = units.guess_scale(x, jnp.where(usable, fun, 0), jnp.where(usable, grad, 0))
        scale = jnp.where(first, scale, it.scale)

        inwards = self.region.inwards(x, self._tame(it.point), scale)
        alpha = jnp.where(first, 1, it.line.alpha) * self.eps**0.5
        again = ~usable & jnp.any(inwards != 0) & (alpha >= self.eps**2)
        again &= (it.nit < limits.maxiter) & (it.nfev < limits.maxfev)
        status = first_that_holds(
            (~self._is_valid(), Status.INVALID_INPUT), (~usable & ~again, Status.NONFINITE)
        )
        it = it._replace(
            status=status,
            phase=jnp.where(again, it.phase, Phase.SEARCH.value),
            scale=scale,
            direction=inwards,
            line=it.line._replace(alpha=alpha, trials=it.line.trials + 1),
            stride=it.stride._replace(decrease=jnp.abs(fun)),
            monitor=Monitor.at(fun, largest(scale)),
        )
        going = usable & (status == Status.RUNNING.value) & ~self._is_stationary(it)
        diagonal = units.first_diagonal(scale, grad)
        return it, Lesson.none(x)._replace(restart=going & it.fresh, diagonal=diagonal)

    def _after_search(
        self, it: Iterate, alpha: Array, trial: Point, verdict: Verdict, bent: Array | bool
    ) -> tuple[Iterate, Lesson]:
        """Move to the trial if it was accepted, and see what its pair shows."""
        before, line, moved = it.point, it.line, verdict.accepted
        it = it._replace(point=select(moved, trial, before))
        point, grad = it.point, self._tame(before)
        s = point.x - before.x
        y = self.region.free_part(point.x, s, self._tame(point) - grad)
        ys, decrease = dot(y, s), before.fun - point.fun
        # After a straight step along -Hg, Bs = -αg. A step that is mostly noise would enlarge the
        # model at random.
        blurred = -alpha * line.slope <= line.noise
        sBs = jnp.where(bent | blurred, ys, -alpha * (alpha * line.slope))
        Bs = (
            None
            if self.search.ensures_curvature
            else self.region.free_part(point.x, s, -alpha * grad)
        )
        pair = step.secant(self.model, s, y, sBs, Bs, verdict.satisfied, it.fresh)

        quadratic = units.is_quadratic(decrease, dot(grad, s), ys, line.noise)
        stiffness = jnp.where(
            moved, units.after_step(it.stiffness, y, ys, quadratic, line.noise), it.stiffness
        )
        monitor = it.monitor.after_step(
            point.fun, units.gain_of_one_entry(self._gradient(it), stiffness)
        )
        unbounded = verdict.endless | stopping.has_run_away(monitor, point)
        it = it._replace(
            nit=it.nit + moved.astype(jnp.int32),
            status=first_that_holds((unbounded, Status.UNBOUNDED)),
            fresh=it.fresh & ~pair.usable,
            step_size=jnp.where(moved, alpha, it.step_size),
            stiffness=stiffness,
            stride=select(moved, Stride.of(decrease, alpha * it.length, line.noise), it.stride),
            monitor=monitor,
        )
        stalled = ~verdict.satisfied | (monitor.idle >= stopping.PATIENCE)
        return it, Lesson.none(s)._replace(pair=pair, stalled=stalled)

    def _plan(self, it: Iterate, lesson: Lesson) -> Iterate:
        """Choose the next evaluation, unless the solve has arrived."""
        searching = it.is_in(Phase.SEARCH)
        reach = units.reach(it.point.x, it.scale)
        d = self.region.direction(
            it.point.x,
            jnp.where(searching, self._tame(it.point), it.residual),
            reach * jnp.where(searching & ~lesson.resumed, jnp.minimum(1, it.stride.length), 0),
            lambda g: jnp.where(
                lesson.resumed, it.newton_step, self.model.direction(it.curvature, g)
            ),
        )

        def probe() -> Iterate:
            checking = it.is_in(Phase.STIFFNESS) | it.is_in(Phase.NEWTON)
            move = check.next_probe(it, self._site(it), lesson, d)
            return it._replace(direction=jnp.where(checking, move, it.direction))

        return lax.cond(searching, lambda: self._aim(it, lesson, d, reach), probe)

    def _aim(self, it: Iterate, lesson: Lesson, d: Array, reach: Array) -> Iterate:
        """Begin a search along d. If it promises little, or the last one stalled, review first."""
        point, ended = it.point._replace(grad=self._tame(it.point)), it.line
        noise = step.noise(point.x, point.fun, self._gradient(it), self.eps) + it.monitor.noise
        d, length, line = step.aim(
            self.model,
            self.search,
            point,
            d,
            reach=reach,
            noise=noise,
            last=it.stride,
            fresh=it.fresh,
            trusted=lesson.resumed | (self.hess_inv0 is not None),
            max_step=self.limits.max_step,
        )
        it = it._replace(direction=d, length=length, inside=jnp.bool_(False), line=line)
        fall = jnp.abs(it.monitor.start - point.fun)
        little = -line.slope <= 2 * noise + epsilon(fall) ** 2 * fall
        due = (little | lesson.stalled) & ~lesson.resumed & (it.status == Status.RUNNING.value)
        return lax.cond(due, lambda: self._review(it, lesson.stalled, ended), lambda: it)

    def _review(self, it: Iterate, stalled: Array, ended: Line) -> Iterate:
        """Stop, go on, or begin a check. `ended` is the last search."""
        site = self._site(it)
        levels, promise = check.levels(it, site), -it.line.slope / 2
        arrived, spent = (
            jnp.bool_(False),
            promise <= self.eps * jnp.sum(jnp.abs(site.grad * site.x)),
        )
        if self.limits.gtol is None:
            gain = jnp.maximum(promise, units.gain_of_one_entry(site.grad, it.stiffness))
            arrived = levels.is_met(it.point.fun, gain) & (promise > 0)
            arrived &= it.check.rescues < check.RESCUES
            arrived |= jnp.all(site.grad == 0)
            # The model has no more to offer, and the evidence is far off or has stopped growing.
            hopeful = (gain <= LEVERAGE * levels.target) & (it.monitor.idle == 0)
            spent |= (promise <= levels.target) & ~hopeful
        # A search that the budget cut short has not stalled.
        stalled = (stalled | spent) & (it.nfev < self.limits.maxfev) & ~self._is_stationary(it)

        checking = check.begin(it, site, ended.roughness)
        hopeless = stalled & (checking.check.failures > check.MAX_FAILURES)
        status = first_that_holds(
            (arrived, Status.CONVERGED),
            (stalled & stopping.has_slid_away(it.monitor, it.point, site.grad), Status.UNBOUNDED),
            (hopeless & ended.blocked, Status.NONFINITE),
            (hopeless, Status.LINE_SEARCH_FAILED),
        )
        return select(stalled & ~arrived, checking, it)._replace(status=status)

    def _confirm(self, it: Iterate) -> Iterate:
        """Name a success, and hold it back if x may be on a plateau."""
        site = self._site(it)
        if self.limits.gtol is None:
            met = check.levels(it, site).is_met(it.point.fun, it.check.gain)
            it = it._replace(status=jnp.where(met, Status.CONVERGED.value, it.status))
        affordable = (it.nit < self.limits.maxiter) & (it.nfev < self.limits.maxfev)
        return select(affordable, plateau.look(it, site), it)

    def _site(self, it: Iterate) -> Site:
        x, grad = it.point.x, self._gradient(it)
        return Site(x, grad, grad == self._tame(it.point), units.reach(x, it.scale), self.eps)

    def _is_stationary(self, it: Iterate) -> Array:
        return self.limits.small_gradient(largest(self._gradient(it))) & it.is_in(Phase.SEARCH)

    def _is_valid(self) -> Array:
        valid = self.limits.is_valid() & self.region.is_valid() & self.search.is_valid()
        if (H := self.hess_inv0) is not None:
            diagonal = H if H.ndim == 1 else jnp.diagonal(H)
            valid &= jnp.all(jnp.isfinite(H)) & jnp.all(diagonal > 0)
        return valid

    def _tame(self, point: Point) -> Array:
        return self.region.tame(point.x, point.grad)

    def _gradient(self, it: Iterate) -> Array:
        return self.region.project(it.point.x, self._tame(it.point))

    def summary(self, it: Iterate) -> tuple[Array, Array]:
        """The value and the gradient's norm, for a history or a progress bar."""
        return it.point.fun, largest(self._gradient(it))

    def pin(self, point: Point) -> tuple[Array, Array | None]:
        """x with its active entries taken from their bounds, and the mask of the free ones."""
        return self.region.pin(point.x, point.grad)
