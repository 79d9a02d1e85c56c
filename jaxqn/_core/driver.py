"""The one minimisation algorithm: a turn evaluates f once, then moves the trial or the iterate.

A turn is written without branches: each stage is masked by the line search's verdict, so a batch
of problems can each be at a different stage. The evaluation of the start is a turn like any
other, which keeps a single copy of f in the compiled program.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._arrays import divide, dot, largest, select
from jaxqn._core import scaling, search, stopping
from jaxqn._core.box import Unconstrained
from jaxqn._core.model import Model, Secant
from jaxqn._core.protocol import Point
from jaxqn._core.search import Line, LineSearch, Verdict
from jaxqn._core.stopping import Limits, Monitor
from jaxqn._status import Status, first_that_holds

# Below this many unknowns, computing a restart on every turn costs less than branching.
MANY_UNKNOWNS = 64


class Iterate(NamedTuple):
    """Everything that a solve carries from one turn to the next."""

    point: Point
    nit: Array
    nfev: Array
    status: Array
    step_size: Array  # α of the last accepted step
    curvature: Any
    spare: Any  # a dense model as it was before the restarts that check a stall
    fresh: Array  # the model has had no pair since its restart
    scale: Array  # the typical size of each entry of x
    direction: Array
    length: Array  # of the direction, relative to the size of x
    line: Line
    monitor: Monitor

    def learnt(self) -> Any:
        """The curvature to report and to resume from. The arrays may have batch axes."""
        if self.spare is None:
            return self.curvature
        trusted = self.monitor.trusts_model

        def choose(new: Array, old: Array) -> Array:
            return jnp.where(lax.expand_dims(trusted, range(trusted.ndim, new.ndim)), new, old)

        return jax.tree.map(choose, self.curvature, self.spare)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Minimiser:
    """A minimisation problem, with the method that solves it."""

    evaluate: Callable[[Array], Point]  # its x is the argument as the objective saw it, rounded
    model: Model
    search: LineSearch
    region: Unconstrained
    limits: Limits
    hess_inv0: Array | None
    eps: float = dataclasses.field(metadata={"static": True})  # of the coarsest dtype in x and f

    minimises: ClassVar[bool] = True

    def start(self, x: Array, earlier: Iterate | None) -> Iterate:
        """The state before the first evaluation, which resumes from an `earlier` solve's model."""
        x = self.region.clip(x)
        zero, monitor = jnp.zeros((), x.dtype), Monitor.blank(x.dtype)
        if earlier is None:
            curvature = self.model.init(x, self.hess_inv0)
            fresh = jnp.bool_(self.hess_inv0 is None and not self.model.self_starting)
        else:
            curvature = earlier.learnt()
            fresh = earlier.fresh & earlier.monitor.trusts_model
            monitor = monitor._replace(peak=earlier.monitor.peak)
        aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: self.evaluate(x).aux))
        return Iterate(
            point=Point(x, zero, jnp.zeros_like(x), aux),
            nit=jnp.int32(0),
            nfev=jnp.int32(0),
            status=jnp.int32(Status.RUNNING),
            step_size=zero,
            curvature=curvature,
            spare=curvature if self.model.dense else None,
            fresh=fresh,
            scale=jnp.ones_like(x),
            direction=jnp.zeros_like(x),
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
        # Once the steps of a check are down to the last digits, φ is a staircase.
        staircase = it.monitor.checking & (line.alpha <= 2 * stopping.LAST_DIGITS * line.resolution)
        line, verdict = self.search.step(
            line,
            trial.fun,
            slope,
            linear=linear,
            ceiling=it.monitor.start,
            kinked=bent | staircase,
            budget=self.limits.maxfev - it.nfev - 1,
        )
        first = it.nfev == 0
        verdict = Verdict(
            verdict.over | first, verdict.accepted | first, verdict.sound & ~first, verdict.endless
        )
        searching = it._replace(nfev=it.nfev + 1, line=line, monitor=self._read_probe(it, slope))

        def conclude(after: Iterate) -> Iterate:
            finite = jnp.isfinite(trial.fun) & jnp.isfinite(slope)
            return self._conclude(after, it.line, trial, verdict, finite, bent)

        if self.model.is_costly(x.size):
            return lax.cond(verdict.over, conclude, lambda after: after, searching)
        return conclude(searching)

    def _read_probe(self, it: Iterate, slope: Array) -> Monitor:
        """Record what the first trial after a stall shows."""
        line, monitor = it.line, it.monitor
        found = stopping.probe_finds_minimum(
            line.alpha * line.slope, line.alpha * (slope - line.slope), line.noise, self.eps
        )
        probing = (monitor.travel == 0) & (line.trials == 0)
        return monitor._replace(stationary=jnp.where(probing, found, monitor.stationary))

    def _conclude(
        self, it: Iterate, line: Line, trial: Point, verdict: Verdict, finite: Array, bent: Any
    ) -> Iterate:
        """End the search along `line` and begin the next. Unless it is over, change nothing."""
        before, first = it.point, it.nfev == 1
        stepped = verdict.accepted & ~first
        it = self._learn(it, line.alpha, trial, verdict.sound, bent)
        point = select(verdict.accepted, trial, before)
        grad = self.region.project(point.x, point.grad)
        sensitivity = largest(grad * scaling.reach(point.x, it.scale))

        decrease = before.fun - point.fun
        advanced = it.monitor.after_step(
            point.fun,
            sensitivity,
            decrease=jnp.where(decrease > line.noise, decrease, 0),
            length=line.alpha * it.length,
            tiny=line.alpha <= stopping.LAST_DIGITS * line.resolution,
        )
        monitor = select(stepped, advanced, it.monitor)
        monitor = select(first, it.monitor.at_start(point.fun), monitor)
        it = it._replace(
            point=point,
            nit=it.nit + stepped.astype(jnp.int32),
            step_size=jnp.where(stepped, line.alpha, it.step_size),
            monitor=monitor,
        )

        # A search that the budget cut short has not stalled.
        spent = it.nfev >= self.limits.maxfev
        stalled = verdict.over & ~first & ~spent
        stalled &= ~verdict.sound | (monitor.stalls >= stopping.PATIENCE)
        flat = stalled & stopping.is_flat(point.fun, sensitivity)
        stuck = stalled & monitor.is_stuck(point.fun, self.eps)
        walled = it.line.high.value == jnp.inf
        size, grad_norm = largest(point.x), largest(grad)
        unbounded = verdict.endless | stopping.has_run_away(monitor, size, point.fun)
        unbounded |= stuck & stopping.has_slid_away(monitor, size, point.fun, sensitivity)
        status = first_that_holds(
            (first & ~self._is_valid(), Status.INVALID_INPUT),
            (first & ~(finite & jnp.isfinite(size)), Status.NONFINITE),
            (unbounded, Status.UNBOUNDED),
            (self.limits.small_gradient(grad_norm), Status.CONVERGED),
            (
                verdict.sound & self.limits.small_decrease(before.fun, point.fun),
                Status.SMALL_DECREASE,
            ),
            (verdict.sound & self.limits.small_step(before.x, point.x), Status.SMALL_STEP),
            (flat | (stuck & monitor.has_evidence & ~walled), Status.PRECISION_LIMIT),
            (stuck & walled, Status.NONFINITE),
            (stuck, Status.LINE_SEARCH_FAILED),
        )
        running = status == Status.RUNNING.value

        it = self._restart(it, grad, first & running, stalled & running)
        it, converged = self._aim(it, grad, sensitivity, verdict.over & running, stalled)
        otherwise = first_that_holds(
            (verdict.sound & converged, Status.CONVERGED),
            (it.nit >= self.limits.maxiter, Status.MAX_ITERATIONS),
            (spent, Status.MAX_EVALUATIONS),
        )
        return it._replace(status=jnp.where(running, otherwise, status))

    def _is_valid(self) -> Array:
        valid = self.limits.is_valid() & self.region.is_valid() & self.search.is_valid()
        if (H := self.hess_inv0) is not None:
            diagonal = H if H.ndim == 1 else jnp.diagonal(H)
            valid &= jnp.all(jnp.isfinite(H)) & jnp.all(diagonal > 0)
        return valid

    def _learn(self, it: Iterate, alpha: Array, trial: Point, sound: Array, bent: Any) -> Iterate:
        """Update the model with the step to `trial`, if that was `sound`."""
        s = jnp.where(sound, trial.x - it.point.x, 0)
        y = jnp.where(sound, self.region.free_part(trial.x, s, trial.grad - it.point.grad), 0)
        ys = dot(y, s)
        # After a straight step along -Hg, Bs = -αg.
        # A step that is mostly rounding says nothing of it, though a check needs the shake-up.
        blurred = (-alpha * it.line.slope <= it.line.noise) & ~it.monitor.checking
        sBs = jnp.where(bent | blurred, ys, -alpha * (alpha * it.line.slope))
        pair = Secant(s, y, ys, sBs, sound, it.fresh)
        if self.model.definite:
            if not self.search.ensures_curvature:
                pair = pair.damped(self.region.free_part(trial.x, s, -alpha * it.point.grad))
            pair = pair._replace(usable=sound & (pair.ys > 0))
        x = jnp.where(sound | (it.nfev == 1), trial.x, it.point.x)
        curvature = self.model.update(it.curvature, pair, x, resize=self.hess_inv0 is None)
        return it._replace(curvature=curvature, fresh=it.fresh & ~pair.usable)

    def _restart(self, it: Iterate, grad: Array, first: Array, stalled: Array) -> Iterate:
        """At the start and after a stall, measure the scale of x and reset the model to it."""
        point, reset = it.point, stalled | (first & it.fresh)

        def restart(old: Iterate) -> Iterate:
            scale = scaling.typical_size(point.x, point.fun, grad)
            extent = jnp.where(first, largest(scale), old.monitor.extent)
            # A solution at the origin has no size of its own.
            scale *= jnp.maximum(1, self.eps**0.25 * extent / largest(scale))
            diagonal = scaling.first_diagonal(scale, grad)
            monitor = select(stalled, old.monitor.after_stall(point.fun), old.monitor)
            return old._replace(
                curvature=self.model.restart(old.curvature, diagonal, reset),
                spare=old.spare
                and select(stalled & old.monitor.trusts_model, old.curvature, old.spare),
                fresh=old.fresh | stalled,
                scale=jnp.where(first | stalled, scale, old.scale),
                monitor=monitor._replace(extent=extent),
            )

        if point.x.size > MANY_UNKNOWNS:
            return lax.cond(first | stalled, restart, lambda old: old, it)
        return restart(it)

    def _aim(
        self, it: Iterate, grad: Array, sensitivity: Array, now: Array, probe: Array
    ) -> tuple[Iterate, Array | bool]:
        """Choose the next direction, begin a search along it if `now`, and test convergence."""
        point, monitor = it.point, it.monitor
        reach = scaling.reach(point.x, it.scale)
        d = self.region.direction(
            point.x,
            point.grad,
            reach * jnp.minimum(1, monitor.last_length),
            lambda g: self.model.direction(it.curvature, g),
        )
        slope = dot(point.grad, d)
        # A model that overflowed or turned uphill makes a null search, which is a stall.
        usable = (slope < 0) & (slope > -jnp.inf)
        d, slope = jnp.where(usable, d, 0), jnp.where(usable, slope, 0)
        length = largest(d / reach)
        digits = largest(d / scaling.magnitude(point.x, it.scale, self.eps))

        guess = scaling.repeat_decrease(monitor.decrease, slope)
        guess = jnp.where(it.fresh, jnp.minimum(1, guess), self.model.first_trial(guess))
        if not self.model.exact:
            guess = jnp.minimum(guess, scaling.longest_step(length, monitor.last_length))
        alpha = self.search.first_trial(guess if self.hess_inv0 is None else jnp.ones_like(guess))
        alpha = jnp.where(probe, divide(stopping.probe_length(self.eps), length), alpha)
        noise = scaling.noise(point.x, point.fun, grad, self.eps)
        line = search.begin(point.fun, slope, alpha, noise, divide(self.eps, digits))

        converged: Array | bool = False
        if self.limits.gtol is None:
            converged = ~it.fresh & stopping.has_converged(
                monitor, point.fun, sensitivity, slope, length, digits
            )
        return it._replace(direction=d, length=length, line=select(now, line, it.line)), converged

    def summary(self, it: Iterate) -> tuple[Array, Array]:
        """The value and the gradient's norm, for a history or a progress bar."""
        return it.point.fun, largest(self.region.project(it.point.x, it.point.grad))

    def pin(self, point: Point) -> tuple[Array, Array | None]:
        """x with its active entries taken from their bounds, and the mask of the free ones."""
        return self.region.pin(point.x, point.grad)
