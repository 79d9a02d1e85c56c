"""The one algorithm for g(x) = 0: a turn tries one step of a linear model.

The solve descends on ‖g‖. Broyden's model is replaced by the true Jacobian whenever its step
disappoints, so only a true Jacobian can stall. A stall away from a root is a local minimum of
‖g‖, which no descent leaves; the solve then sends out an excursion of full Newton steps, which
may climb, and follows it only if it finds much lower ground.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._base import control
from jaxqn._base.arrays import divide, largest, norm, select
from jaxqn._base.protocol import Learnt, Point
from jaxqn._base.pytree import STATIC, pytree
from jaxqn._base.status import Status, first_that_holds
from jaxqn._problem.region import Unconstrained
from jaxqn._roots import evidence
from jaxqn._roots.steps import POOR, Damped, Linear, Step, TrustRegion

# By then the step has shrunk by a factor of 1e30 or more under the default rules.
MAX_REJECTIONS = 100
# This many steps that do not halve ‖g‖ are slow progress, which is worth a few excursions.
SLOW_STEPS, SLOW_EXCURSIONS = 30, 3
# Enough for Newton's method to come back from afar, which it does only linearly.
EXCURSION_STEPS = 80
# An excursion's step is at most this many times the size of the best x so far.
EXCURSION_REACH = 100.0
# A bound is often the edge of a domain, or a trap. A step across it stops this share short.
SHORT_OF_BOUND = 0.1
# An excursion comes back from a bound this many times as far as it would have gone beyond.
BOUNCE = 2.0
# The most evaluations that checking a root takes.
CHECK_COST = evidence.PROBES + len(evidence.ALONG)


class Excursion(NamedTuple):
    """When to leave the descent, and for how long."""

    left: Array  # trials; zero while descending
    alpha: Array
    last_resort: Array  # it set out from a stall, so there is nothing to come back to
    failures: Array
    milestone: Array  # ‖g‖ when it last halved
    slow_steps: Array  # steps since then


class RootIterate(NamedTuple):
    """Everything that a solve carries from one turn to the next."""

    point: Point  # what is reported
    nit: Array
    nfev: Array
    status: Array
    step_size: Array
    x: Array  # where the next step starts: the point, except on an excursion
    g: Array
    curvature: Linear
    exact_model: Array  # the model is the true Jacobian at x
    direction: Array
    limit: Array
    rejections: Array  # in a row
    zeroing: Array  # the next trial sets the vanishing entries of x to zero
    extent: Array  # the largest that each entry of the point has been
    peak: Array  # ... and each entry of its residual
    excursion: Excursion

    def learnt(self) -> Learnt:
        return Learnt(self.curvature, fresh=jnp.bool_(False))

    def memory(self) -> dict[str, Any]:
        return {}  # roots are not found one step at a time


class Outcome(NamedTuple):
    """What a trial showed."""

    finite: Array
    accepted: Array
    stale: Array  # the model needs the true Jacobian
    stalled: Array


@pytree
@dataclasses.dataclass(frozen=True)
class RootFinder:
    """A square system of equations, with the method that solves it."""

    evaluate: Callable[[Array], Point]
    jacobian: Callable[[Array], Array]
    region: Unconstrained
    rule: TrustRegion | Damped
    tol: Array | None
    maxiter: Array
    maxfev: Array
    hess_inv0: Array | None
    newton: bool = dataclasses.field(metadata=STATIC)  # a Jacobian at every step
    eps: float = dataclasses.field(metadata=STATIC)  # of the coarsest dtype in x and g

    minimises: ClassVar[bool] = False

    def start(self, x: Array, earlier: Learnt | None) -> RootIterate:
        """The state before the first evaluation, which resumes from an `earlier` solve's model."""
        x, zero, zeros = self.region.clip(x), jnp.zeros((), x.dtype), jnp.zeros_like(x)
        none, no = jnp.int32(0), jnp.bool_(False)
        H = self.hess_inv0 if earlier is None else earlier.curvature.hess_inv()
        aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: self.evaluate(x).aux))
        return RootIterate(
            point=Point(x, zeros, None, aux),
            nit=none,
            nfev=none,
            status=jnp.int32(Status.RUNNING),
            step_size=zero,
            x=x,
            g=zeros,
            curvature=Linear.of_inverse(zeros if H is None else H),
            exact_model=no,
            direction=zeros,
            limit=jnp.full_like(zero, self.rule.first_limit()),
            rejections=none,
            zeroing=no,
            extent=zeros,
            peak=zeros,
            excursion=Excursion(none, zero + 1, no, none, zero + jnp.inf, none),
        )

    def begin(self, it: RootIterate) -> RootIterate:
        return it

    def advance(self, it: RootIterate, until: Array | None) -> RootIterate:
        """Evaluate g at one trial point, and act on it."""
        before, first, away = it, it.nfev == 0, it.excursion.left > 0
        step = self._propose(it)
        zeroed = it.zeroing & evidence.vanishing(it.x, it.direction, it.extent, self.eps)
        trial = self.evaluate(self._within(it, jnp.where(zeroed, 0, it.x + step.s)))
        it, outcome = self._judge(it, step, trial)
        it = self._move(it, trial, outcome.accepted)

        lower = (norm(trial.fun) < norm(it.point.fun) / 2) & ~self._outruns(it, trial.x)
        home = away & outcome.accepted & lower
        lost = away & ~home & (it.excursion.left == 1)
        it = self._return(it, home, lost)
        it = self._aim(it, outcome.stale | lost)

        changed = outcome.accepted | outcome.stale
        close = evidence.is_negligible(it.direction, it.x, self.eps)
        close |= it.exact_model & evidence.is_rounding(it.g, it.curvature.J, it.x, self.eps)
        # A tolerance is pursued for as long as the descent lasts.
        close = changed & (close | before.zeroing) & ~lost & (away | (self.tol is None))
        credible = ~away | home | ~self._outruns(it, it.x)
        met = credible & (largest(it.g) <= (0 if self.tol is None else self.tol))
        it, found = self._check(it, credible & (close | outcome.stalled) & ~met, outcome.stalled)

        report = outcome.accepted & (~away | home | ((met | found) & ~lost))
        it = self._report(it, trial, step, report, first)
        vanishing = evidence.vanishing(it.x, it.direction, it.extent, self.eps)
        # A check that the budget forbade says nothing.
        stuck = outcome.stalled & (before.nfev + 1 <= self.maxfev - CHECK_COST)
        hopeless = (stuck & (not self.rule.monotone)) | (lost & it.excursion.last_resort)
        status = first_that_holds(
            (first & ~self._is_valid(), Status.INVALID_INPUT),
            (first & ~outcome.finite, Status.NONFINITE),
            (met, Status.CONVERGED),
            (found & ~stuck & (self.tol is None), Status.CONVERGED),
            (found, Status.PRECISION_LIMIT),
            (stuck & ~outcome.finite, Status.NONFINITE),
            (hopeless, Status.LINE_SEARCH_FAILED),
            (it.nit >= self.maxiter, Status.MAX_ITERATIONS),
            (it.nfev >= self.maxfev, Status.MAX_EVALUATIONS),
        )
        it = it._replace(status=status, zeroing=outcome.accepted & jnp.any(vanishing))
        return self._set_out(it, stuck) if self.rule.monotone else it

    def _is_valid(self) -> Array:
        valid = (self.maxiter >= 0) & (self.maxfev >= 1) & self.rule.is_valid()
        valid &= self.region.is_valid()
        if self.hess_inv0 is not None:
            valid &= jnp.all(jnp.isfinite(self.hess_inv0))
        return valid if self.tol is None else valid & (self.tol >= 0)

    def _within(self, it: RootIterate, x: Array) -> Array:
        """x, or most of the way to the bounds that it crosses, unless they are very near.

        An excursion bounces off them, since a root beyond them may be what has trapped the descent.
        """
        if not self.region.bends:
            return x
        edge = self.region.clip(x)
        short = (edge != x) & (jnp.abs(edge - it.x) > self.eps**0.25 * it.extent)
        near = jnp.where(short, edge + SHORT_OF_BOUND * (it.x - edge), edge)
        return jnp.where(it.excursion.left > 0, self.region.clip(edge + BOUNCE * (edge - x)), near)

    def _outruns(self, it: RootIterate, x: Array) -> Array:
        # An excursion tries many points, with no path of gains behind them, and so needs more room.
        near, far = min(evidence.HIDDEN * self.eps, self.eps**0.5), self.eps**0.5
        hidden = jnp.where(it.excursion.left > 0, far, near).astype(x.dtype)
        return evidence.outruns(it.point, it.peak, it.curvature.J, x, hidden)

    def _propose(self, it: RootIterate) -> Step:
        """The rule's step or, on an excursion, Newton's."""
        step = self.rule.propose(it.curvature, it.g, it.direction, it.limit, it.exact_model)
        size = jnp.where(largest(it.extent) > 0, largest(it.extent), 1)
        # Where J vanishes there may be no step to take, and any move is better than none.
        d = jnp.where(evidence.is_negligible(it.direction, it.x, self.eps), size, it.direction)
        alpha = it.excursion.alpha * jnp.minimum(1, divide(EXCURSION_REACH * size, largest(d)))
        return select(it.excursion.left > 0, step._replace(s=alpha * d, alpha=alpha), step)

    def _judge(self, it: RootIterate, step: Step, trial: Point) -> tuple[RootIterate, Outcome]:
        """Accept or reject the trial, and adjust the length of the next."""
        first, away, eps = it.nfev == 0, it.excursion.left > 0, self.eps
        finite = jnp.all(jnp.isfinite(trial.fun) & jnp.isfinite(trial.x))
        usable = finite & ~evidence.has_underflowed(it.x, it.g, trial.x, trial.fun)
        usable &= away | ~self._outruns(it, trial.x)
        gain = 1 - divide(norm(jnp.where(finite, trial.fun, it.g)), norm(it.g))
        # Even fixed steps must gain once they are this short, or they would wander in the noise.
        idle = (gain <= 0) & (largest(step.s) <= eps**0.5 * largest(it.extent))
        accepted = away | (self.rule.accepts(step, gain) & ~idle)
        # An equation may round far more than J shows, if its terms cancel.
        exact = evidence.is_rounding(trial.fun, it.curvature.J, trial.x, eps**0.75)
        accepted = first | (usable & jnp.where(it.zeroing, exact, accepted))

        descending = ~first & ~away & ~it.zeroing
        rejected = descending & ~accepted
        poor = descending & self.rule.monotone & (gain < POOR * step.predicted)
        unknown = first & (largest(it.curvature.H) == 0)
        stale = (accepted & (poor | away | self.newton)) | (rejected & ~it.exact_model) | unknown

        flat = finite & (jnp.maximum(step.predicted, jnp.abs(gain)) <= evidence.LAST_DIGITS * eps)
        spent = evidence.is_negligible(step.s, it.x, eps) | (it.rejections >= MAX_REJECTIONS)
        stalled = rejected & it.exact_model & (flat | spent)

        limit = jnp.where(rejected & it.exact_model, self.rule.after_failure(step), it.limit)
        renewed = self.rule.after_success(step, gain, it.limit, it.exact_model)
        shorter = jnp.where(it.zeroing, it.excursion.alpha, it.excursion.alpha / 2)
        it = it._replace(
            nfev=it.nfev + 1,
            limit=jnp.where(descending & accepted, renewed, limit),
            rejections=jnp.where(accepted, 0, it.rejections + rejected.astype(jnp.int32)),
            excursion=it.excursion._replace(alpha=jnp.where(accepted | ~away, 1, shorter)),
        )
        return it, Outcome(finite, accepted, stale, stalled)

    def _move(self, it: RootIterate, trial: Point, accepted: Array) -> RootIterate:
        """Go to the trial point if it was accepted, and learn from the step."""
        model = it.curvature
        if not self.newton:
            stepped = accepted & (it.nfev > 1)
            s, y = (jnp.where(stepped, v, 0) for v in (trial.x - it.x, trial.fun - it.g))
            model = model.updated(s, y)
        x, g = select(accepted, (trial.x, trial.fun), (it.x, it.g))
        return it._replace(x=x, g=g, curvature=model, exact_model=it.exact_model & ~accepted)

    def _return(self, it: RootIterate, home: Array, lost: Array) -> RootIterate:
        """End an excursion: on lower ground if `home`, and where it began if `lost`."""
        over, excursion = home | lost, it.excursion
        x, g = select(lost, (it.point.x, it.point.fun), (it.x, it.g))
        return it._replace(
            x=x,
            g=g,
            curvature=it.curvature._replace(columns=jnp.where(over, 0, it.curvature.columns)),
            limit=jnp.where(over, self.rule.first_limit(), it.limit),
            excursion=excursion._replace(
                left=jnp.where(over, 0, jnp.maximum(excursion.left - 1, 0)),
                failures=excursion.failures + lost.astype(jnp.int32),
            ),
        )

    def _aim(self, it: RootIterate, refresh: Array) -> RootIterate:
        """Find the model's root, with the true Jacobian if `refresh`."""
        model = control.cond(
            refresh,
            lambda: it.curvature.refreshed(
                jnp.where(self._moves(), self.jacobian(it.x), 0), it.x, it.g
            ),
            lambda: it.curvature,
        )
        return it._replace(
            curvature=model, exact_model=it.exact_model | refresh, direction=model.direction(it.g)
        )

    def _moves(self) -> Array | bool:
        """The entries that are not fixed."""
        return self.region.width() > 0

    def _check(self, it: RootIterate, now: Array, stalled: Array) -> tuple[RootIterate, Array]:
        """If `now`, and the budget allows, spend evaluations on deciding whether x is a root."""
        x, g, eps = it.x, it.g, self.eps

        def residual(x: Array) -> Array:
            return self.evaluate(self.region.clip(x)).fun

        def decline() -> tuple[Array, Array]:
            return jnp.bool_(False), jnp.int32(0)

        def straddle() -> tuple[Array, Array]:
            J, d = it.curvature.J, it.direction
            found = evidence.is_straddled(residual, x, g, J, d, it.extent, eps)
            return found, jnp.int32(len(evidence.ALONG))

        def probe() -> tuple[Array, Array]:
            found = evidence.is_root(g, evidence.jitter(residual, x, g, eps), it.peak, stalled, eps)
            straddled, cost = control.cond(stalled & ~found, straddle, decline)
            return found | straddled, cost + evidence.PROBES

        affordable = it.nfev <= self.maxfev - jnp.where(stalled, CHECK_COST, evidence.PROBES)
        now &= jnp.all(jnp.isfinite(g)) & affordable
        found, cost = control.cond(now, probe, decline)
        return it._replace(nfev=it.nfev + cost), found

    def _report(
        self, it: RootIterate, trial: Point, step: Step, now: Array, first: Array
    ) -> RootIterate:
        """If `now`, make the trial the point that the user sees."""
        point, stepped = select(now, trial, it.point), now & ~first
        size, excursion = norm(point.fun), it.excursion
        halved = size <= excursion.milestone / 2
        return it._replace(
            point=point,
            nit=it.nit + stepped.astype(jnp.int32),
            step_size=jnp.where(stepped, step.alpha, it.step_size),
            extent=jnp.maximum(it.extent, jnp.abs(point.x)),
            peak=jnp.maximum(it.peak, jnp.abs(point.fun)),
            excursion=excursion._replace(
                milestone=jnp.where(halved, size, excursion.milestone),
                slow_steps=jnp.where(halved, 0, excursion.slow_steps + stepped.astype(jnp.int32)),
            ),
        )

    def _set_out(self, it: RootIterate, stuck: Array) -> RootIterate:
        """Begin an excursion if the descent is stuck, or slow."""
        old = it.excursion
        slow = it.exact_model & (old.slow_steps >= SLOW_STEPS) & (old.failures < SLOW_EXCURSIONS)
        new = old._replace(
            left=jnp.int32(EXCURSION_STEPS), last_resort=stuck, slow_steps=jnp.int32(0)
        )
        return it._replace(excursion=select(stuck | slow, new, old))

    def summary(self, it: RootIterate) -> tuple[Array, Array]:
        """The residual's Euclidean norm and its largest entry, for a history or a progress bar."""
        return norm(it.point.fun), largest(it.point.fun)

    def pin(self, point: Point) -> tuple[Array, Array | None]:
        """A root on a bound is still a root, so only equal bounds hold an entry."""
        if not self.region.bends:
            return point.x, None
        pinned, _ = self.region.pin(point.x, point.x)
        return jnp.where(self._moves(), point.x, pinned), jnp.asarray(self._moves())
