"""The one minimisation algorithm: the usual turns, and all that happens between two runs of them.

That is the start, the probes of a check, and the review that chooses between a search, a probe and
a stop. Each is behind a `cond`, so that it costs nothing until it is needed. The problems of a
batch need not be in the same phase.
"""

import dataclasses
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._base import control
from jaxqn._base.arrays import filled_like, largest, once, select
from jaxqn._base.protocol import Curvature, Learnt, Point
from jaxqn._base.pytree import pytree
from jaxqn._base.status import Status, first_that_holds
from jaxqn._minimise import check, plateau
from jaxqn._minimise.box import Box
from jaxqn._minimise.descent import Descent
from jaxqn._minimise.iterate import Check, Ending, Iterate, Phase
from jaxqn._minimise.review import review
from jaxqn._minimise.start import after_start
from jaxqn._minimise.step import Stride
from jaxqn._minimise.stopping import Monitor
from jaxqn._search.line import begin


@pytree
@dataclasses.dataclass(frozen=True)
class Minimiser(Descent):
    """A minimisation problem, with the method that solves it."""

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
            product=jax.tree.map(jnp.zeros_like, self._product(curvature, zeros)),
            length=zero,
            inside=jnp.bool_(False),
            line=begin(zero, zero, zero, zero, zero, self.problem.limits.max_step),
            stride=Stride(zero, zero),
            monitor=Monitor.at(zero, zero),
            check=Check.none(x.dtype),
            newton_step=zeros,
            residual=zeros,
        )

    def advance(self, it: Iterate, until: Array | None) -> Iterate:
        """Evaluate f until something unusual happens, and act on that."""
        problem, limits, before = self.problem, self.problem.limits, it
        it, ending = self.descend(it, until)
        # With the branches the other way round, XLA before JAX 0.12 copies the model.
        it, ending = control.cond(
            ~it.is_in(Phase.SEARCH), lambda: self._take_in(before, it), lambda: (it, ending)
        )
        it = control.cond(ending.usual, lambda: it, lambda: review(problem, it, ending))
        if limits.max_step is not None:
            # A search keeps to the limit by its α, and a probe has none to choose.
            move = jnp.clip(it.direction, -limits.max_step, limits.max_step)
            it = it._replace(direction=jnp.where(it.is_in(Phase.SEARCH), it.direction, move))
        status = first_that_holds(
            (it.is_in(Phase.SEARCH) & problem.is_stationary(it.point), Status.CONVERGED),
            (ending.small_decrease, Status.SMALL_DECREASE),
            (ending.small_step, Status.SMALL_STEP),
            (it.nit >= limits.maxiter, Status.MAX_ITERATIONS),
            (it.nfev >= limits.maxfev, Status.MAX_EVALUATIONS),
        )
        return it._replace(status=jnp.where(it.status == Status.RUNNING.value, status, it.status))

    def _take_in(self, before: Iterate, evaluated: Iterate) -> tuple[Iterate, Ending]:
        """Learn from a start or a probe, and aim the next evaluation."""
        problem, trial = self.problem, evaluated.point
        it = evaluated._replace(point=before.point, line=before.line)
        site, levels = problem.survey(it)
        probe = site.probe(trial)
        # The first four are in the order of their phases.
        takers = [
            lambda *_: after_start(problem, it, trial, self._is_valid()),
            check.after_stiffness_probe,
            check.after_newton_probe,
            plateau.after_probe,
            plateau.leave,
        ]
        left = once(~it.is_in(Phase.START) & plateau.has_ended(it, levels, probe))
        branches = [partial(take, it, site, levels, probe) for take in takers]
        it, lesson = control.switch(jnp.where(left, 4, it.phase), branches)

        curvature, x, searching = it.curvature, it.point.x, once(it.is_in(Phase.SEARCH))
        lesson = once(lesson)
        if not self.model.exact:
            curvature = self.model.update(curvature, lesson.pair, x, self.hess_inv0 is None)
        it = it._replace(curvature=self.model.restart(curvature, lesson.diagonal, lesson.restart))
        grad = jnp.where(searching, problem.gradient(it.point), it.residual)
        margin = jnp.where(searching & ~lesson.resumed, it.margin(), 0)
        free, feasible = problem.region.steer(x, grad, margin)
        it = it._replace(product=self._product(it.curvature, free))
        d = self.model.direction(it.curvature, free)
        d = feasible(jnp.where(lesson.resumed, it.newton_step, d))

        aimed = self.aimed(it, d, problem.footing(it), trusted=lesson.resumed)
        move = check.next_newton_probe(it, site, lesson, d)
        probing = aimed.probing(jnp.where(it.is_in(Phase.NEWTON), move, it.direction))
        ending = Ending.none(it.length)._replace(resumed=lesson.resumed)
        return select(searching, aimed, probing), ending

    def _product(self, curvature: Curvature, grad: Array) -> Array | None:
        # With bounds or damping, y is not the plain difference of two gradients.
        plain = self.search.ensures_curvature and not isinstance(self.problem.region, Box)
        return self.model.product(curvature, grad) if plain else None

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
