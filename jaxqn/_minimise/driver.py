"""The one minimisation algorithm: a turn evaluates f once, then moves the trial or the iterate.

The evaluation of the start is a turn like any other, which keeps a single copy of f in the
compiled program, and the problems of a batch need not be at the same stage.

The usual turn accepts its trial, updates the model and aims again. Everything else is behind a
`cond`, so that it costs nothing until it is needed. Where a batch runs in lockstep, JAX turns
those into selections.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._base.arrays import divide, dot, filled_like, largest, select
from jaxqn._base.protocol import Curvature, Learnt, Point
from jaxqn._base.pytree import STATIC, pytree
from jaxqn._base.status import Status, first_that_holds
from jaxqn._minimise import step, stopping, units
from jaxqn._minimise.box import Unconstrained
from jaxqn._minimise.stopping import Limits, Monitor
from jaxqn._models.base import Model, Secant
from jaxqn._search import line as search
from jaxqn._search.line import Line, LineSearch, Reading, Verdict


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    START = 0
    SEARCH = 1
    PROBE = 2  # the first search after a stall


class Iterate(NamedTuple):
    """Everything that a solve carries from one turn to the next."""

    point: Point
    nit: Array
    nfev: Array
    status: Array
    step_size: Array  # α of the last accepted step
    phase: Array
    curvature: Curvature
    spare: Curvature | None  # a dense model as it was before the restarts that check a stall
    fresh: Array  # the model has had no pair since its restart
    scale: Array  # the typical size of each entry of x
    direction: Array
    length: Array  # of the direction, relative to the size of x
    line: Line
    monitor: Monitor

    def learnt(self) -> Learnt:
        return Learnt(self.trusted(), self.fresh & self.monitor.trusts_model)

    def memory(self) -> dict[str, Any]:
        names = ["step_size", "phase", "fresh", "scale", "direction", "length", "line", "monitor"]
        return {name: getattr(self, name) for name in names}

    def trusted(self) -> Curvature:
        if self.spare is None:
            return self.curvature
        trusted = self.monitor.trusts_model

        def choose(new: Array, old: Array) -> Array:
            return jnp.where(lax.expand_dims(trusted, range(trusted.ndim, new.ndim)), new, old)

        return jax.tree.map(choose, self.curvature, self.spare)


class _Review(NamedTuple):
    """What a look at the solve's progress decided."""

    status: Array
    monitor: Monitor
    scale: Array  # measured afresh at the start and after a stall
    steepness: Array  # the most that a move of that scale changes f
    reset: Array  # the model must start again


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
        zero, monitor = jnp.zeros((), x.dtype), Monitor.blank(x.dtype)
        if earlier is None:
            curvature = self.model.init(x, self.hess_inv0)
            fresh = jnp.bool_(self.hess_inv0 is None and not self.model.self_starting)
        else:
            curvature, fresh = earlier
        aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: self.evaluate(x).aux))
        return Iterate(
            point=Point(x, zero, filled_like(x, 0), aux),
            nit=jnp.int32(0),
            nfev=jnp.int32(0),
            status=jnp.int32(Status.RUNNING),
            step_size=zero,
            phase=jnp.int32(Phase.START),
            curvature=curvature,
            spare=curvature if self.model.dense else None,
            fresh=fresh,
            scale=filled_like(x, 1),
            direction=filled_like(x, 0),
            length=zero,
            line=search.begin(zero, zero, zero, zero, zero),
            monitor=monitor,
        )

    def turn(self, it: Iterate) -> Iterate:
        """Evaluate f at the trial point, and act on what the line search makes of it."""
        here, line = it.point, it.line
        x, tangent, linear, bent = self.region.follow(here.x, here.grad, it.direction, line.alpha)
        trial = self.evaluate(x)
        slope = dot(trial.grad, tangent)
        reading = Reading(trial.fun, slope, linear, it.monitor.start)

        yes, no = jnp.bool_(True), jnp.bool_(False)
        after, stationary, verdict = lax.cond(
            self.search.accepts(line, reading) & (it.phase == Phase.SEARCH.value),
            lambda: (line, it.monitor.stationary, Verdict(yes, yes, yes, no)),
            lambda: self._search(it, reading, bent),
        )
        it = it._replace(
            nfev=it.nfev + 1, line=after, monitor=it.monitor._replace(stationary=stationary)
        )
        return lax.cond(
            verdict.over, lambda: self._conclude(it, line.alpha, trial, verdict, bent), lambda: it
        )

    def _search(
        self, it: Iterate, reading: Reading, bent: Array | bool
    ) -> tuple[Line, Array, Verdict]:
        """Judge a trial that is not plainly acceptable, or is the start, or probes a stall."""
        monitor = it.monitor
        line = step.resolved(it.line, it.point.x, it.direction, it.scale, self.eps)
        # Once the steps of a check are down to the last digits, φ is a staircase.
        staircase = monitor.checking & (line.alpha <= 2 * stopping.LAST_DIGITS * line.resolution)
        after, verdict = self.search.step(
            line, reading, kinked=bent | staircase, budget=self.limits.maxfev - it.nfev - 1
        )
        found = stopping.probe_finds_minimum(
            line.alpha * line.slope, line.alpha * (reading.slope - line.slope), line.noise, self.eps
        )
        probing = (it.phase == Phase.PROBE.value) & (line.trials == 0)
        # The search before the start is a null one, which is over at once.
        verdict = verdict._replace(accepted=verdict.accepted | (it.phase == Phase.START.value))
        return after, jnp.where(probing, found, monitor.stationary), verdict

    def _conclude(
        self, it: Iterate, alpha: Array, trial: Point, verdict: Verdict, bent: Array | bool
    ) -> Iterate:
        """End a search whose last trial was at `alpha`, and begin the next."""
        before, point = it.point, select(verdict.accepted, trial, it.point)
        stepped = verdict.accepted & (it.phase != Phase.START.value)
        decrease = before.fun - point.fun
        measurable = verdict.satisfied & (decrease > it.line.noise)
        pair = self._secant(it, alpha, point, verdict.satisfied, bent)
        advanced = it.monitor.after_step(point.fun, decrease, it.line.noise, alpha * it.length)
        it = it._replace(
            point=point,
            nit=it.nit + stepped.astype(jnp.int32),
            step_size=jnp.where(stepped, alpha, it.step_size),
            fresh=it.fresh & ~pair.usable,
            monitor=select(stepped, advanced, it.monitor),
        )
        carry_on = _Review(it.status, it.monitor, it.scale, jnp.ones_like(alpha), jnp.bool_(False))
        review = lax.cond(measurable, lambda: carry_on, lambda: self._review(it, alpha, verdict))
        it = self._aim(self._learn(it, pair, review))

        limits, verdict_stands = self.limits, it.status != Status.RUNNING.value
        status = first_that_holds(
            (limits.small_gradient(largest(self._gradient(it))), Status.CONVERGED),
            (
                verdict.satisfied & limits.small_decrease(before.fun, point.fun),
                Status.SMALL_DECREASE,
            ),
            (verdict.satisfied & limits.small_step(before.x, point.x), Status.SMALL_STEP),
            (verdict.satisfied & self._has_converged(it), Status.CONVERGED),
            (it.nit >= limits.maxiter, Status.MAX_ITERATIONS),
            (it.nfev >= limits.maxfev, Status.MAX_EVALUATIONS),
        )
        return it._replace(status=jnp.where(verdict_stands, it.status, status))

    def _secant(
        self, it: Iterate, alpha: Array, point: Point, satisfied: Array, bent: Any
    ) -> Secant:
        """What the step to `point` shows, if it `satisfied` the search."""
        before, line = it.point, it.line
        s = point.x - before.x
        y = self.region.free_part(point.x, s, point.grad - before.grad)
        ys = dot(y, s)
        # After a straight step along -Hg, Bs = -αg. A step that is mostly rounding would enlarge
        # the model at random: that spoils `hess_inv`, but shakes a check out of a false stall.
        blurred = (-alpha * line.slope <= line.noise) & ~it.monitor.checking
        sBs = jnp.where(bent | blurred, ys, -alpha * (alpha * line.slope))
        Bs = (
            None
            if self.search.ensures_curvature
            else self.region.free_part(point.x, s, -alpha * before.grad)
        )
        return step.secant(self.model, s, y, sBs, Bs, satisfied, it.fresh)

    def _learn(self, it: Iterate, pair: Secant, review: _Review) -> Iterate:
        """Update the model, or reset it. Both are one pass over it, which XLA does in place."""
        spare, reset = it.spare, review.reset
        if spare is not None:
            # Passing `reset` through orders this read before the write, so XLA needs no copy.
            spare, reset = lax.cond(reset, lambda: (it.trusted(), True), lambda: (it.spare, False))
        curvature = self.model.update(it.curvature, pair, it.point.x, self.hess_inv0 is None)
        diagonal = units.first_diagonal(review.scale, review.steepness)
        return it._replace(
            status=review.status,
            phase=jnp.where(review.monitor.travel == 0, jnp.int32(Phase.PROBE), Phase.SEARCH.value),
            curvature=self.model.restart(curvature, diagonal, reset),
            spare=spare,
            fresh=it.fresh | review.reset,
            scale=review.scale,
            monitor=review.monitor,
        )

    def _review(self, it: Iterate, alpha: Array, verdict: Verdict) -> _Review:
        """At the start, or after a step that gained nothing measurable: go on, restart or stop."""
        point, first = it.point, it.phase == Phase.START.value
        sensitivity, size = self._sensitivity(it), largest(point.x)
        tiny = alpha * self._digits(it) <= stopping.LAST_DIGITS * self.eps
        monitor = select(
            first, it.monitor.at_start(point.fun), it.monitor.after_lull(sensitivity, tiny)
        )
        # A search that the budget cut short has not stalled.
        stalled = ~first & (it.nfev < self.limits.maxfev)
        stalled &= ~verdict.satisfied | (monitor.stalls >= stopping.PATIENCE)
        stuck = stalled & monitor.is_stuck(point.fun, self.eps)

        grad_norm = largest(self._gradient(it))
        finite = jnp.isfinite(point.fun) & jnp.isfinite(size) & jnp.isfinite(largest(point.grad))
        unbounded = verdict.endless | stopping.has_run_away(monitor, size, point.fun)
        unbounded |= stuck & stopping.has_slid_away(monitor, size, point.fun, sensitivity)
        status = first_that_holds(
            (first & ~self._is_valid(), Status.INVALID_INPUT),
            (~finite, Status.NONFINITE),
            (unbounded, Status.UNBOUNDED),
            (self.limits.small_gradient(grad_norm), Status.CONVERGED),
            (stalled & stopping.is_flat(point.fun, sensitivity), Status.PRECISION_LIMIT),
            (stuck & it.line.blocked, Status.NONFINITE),
            (stuck & monitor.has_evidence, Status.PRECISION_LIMIT),
            (stuck, Status.LINE_SEARCH_FAILED),
        )
        running = status == Status.RUNNING.value
        first, stalled = first & running, stalled & running

        grad = self._gradient(it)
        scale = units.typical_size(point.x, point.fun, grad)
        monitor = monitor._replace(extent=jnp.where(first, largest(scale), monitor.extent))
        # A solution at the origin has no size of its own.
        scale *= jnp.maximum(1, self.eps**0.25 * monitor.extent / largest(scale))
        return _Review(
            status,
            monitor=select(stalled, monitor.after_stall(point.fun), monitor),
            scale=jnp.where(first | stalled, scale, it.scale),
            steepness=largest(grad * scale),
            reset=stalled | (first & it.fresh),
        )

    def _is_valid(self) -> Array:
        valid = self.limits.is_valid() & self.region.is_valid() & self.search.is_valid()
        if (H := self.hess_inv0) is not None:
            diagonal = H if H.ndim == 1 else jnp.diagonal(H)
            valid &= jnp.all(jnp.isfinite(H)) & jnp.all(diagonal > 0)
        return valid

    def _aim(self, it: Iterate) -> Iterate:
        """Choose the next direction, and begin a search along it."""
        point, monitor = it.point, it.monitor
        reach = units.reach(point.x, it.scale)
        d = self.region.direction(
            point.x,
            point.grad,
            reach * jnp.minimum(1, monitor.last_length),
            lambda g: self.model.direction(it.curvature, g),
        )
        d, length, line = step.aim(
            self.model,
            self.search,
            point,
            d,
            reach=reach,
            noise=units.noise(point.x, point.fun, self._gradient(it), self.eps),
            last=step.Stride(monitor.decrease, monitor.last_length),
            fresh=it.fresh,
            textbook=self.hess_inv0 is not None,
        )
        probe = divide(stopping.probe_length(self.eps), length)
        line = line._replace(alpha=jnp.where(it.phase == Phase.PROBE.value, probe, line.alpha))
        return it._replace(direction=d, length=length, line=line)

    def _has_converged(self, it: Iterate) -> Array | bool:
        """The default test, which `gtol` replaces."""
        if self.limits.gtol is not None:
            return False
        return lax.cond(
            ~it.fresh & stopping.is_close(it.length),
            lambda: stopping.has_converged(
                it.monitor, it.point.fun, self._sensitivity(it), it.line.slope, self._digits(it)
            ),
            lambda: jnp.bool_(False),
        )

    def _gradient(self, it: Iterate) -> Array:
        return self.region.project(it.point.x, it.point.grad)

    def _sensitivity(self, it: Iterate) -> Array:
        """The most that a large move of one entry changes f, to first order."""
        return largest(self._gradient(it) * units.reach(it.point.x, it.scale))

    def _digits(self, it: Iterate) -> Array:
        """The largest entry of the direction, relative to x itself."""
        return units.digits(it.direction, it.point.x, it.scale, self.eps)

    def summary(self, it: Iterate) -> tuple[Array, Array]:
        """The value and the gradient's norm, for a history or a progress bar."""
        return it.point.fun, largest(self._gradient(it))

    def pin(self, point: Point) -> tuple[Array, Array | None]:
        """x with its active entries taken from their bounds, and the mask of the free ones."""
        return self.region.pin(point.x, point.grad)
