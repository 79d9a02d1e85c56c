"""Minimise under constraints: plan a step, judge x, and then measure or move."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
from jax import Array

from jaxqn._base.arrays import largest
from jaxqn._base.protocol import Learnt, Point
from jaxqn._base.pytree import pytree
from jaxqn._base.stages import Stages
from jaxqn._constrained import levelling
from jaxqn._constrained.check import Check
from jaxqn._constrained.iterate import Iterate, Setup, slopes
from jaxqn._constrained.levelling import Onward
from jaxqn._constrained.plan import aim
from jaxqn._constrained.search import Search
from jaxqn._constrained.start import begin
from jaxqn._constrained.verdict import judge
from jaxqn._problem.start import Start
from jaxqn._survey.driver import survey


@pytree
@dataclasses.dataclass(frozen=True)
class Sqp(Stages):
    """A constrained problem, with the method that solves it."""

    evaluate: Callable[[Array], Point]  # with the `Constraints` for its sample
    setup: Setup

    minimises: ClassVar[bool] = True

    def start(self, x: Array, earlier: Learnt | None) -> Iterate:
        return Iterate.blank(self.setup, x, earlier, jax.eval_shape(lambda: self.evaluate(x).aux))

    def begin(self, it: Iterate) -> Iterate:
        # A state from another release comes with no working memory, and so begins again.
        return self.run(Start(begin, self.setup, it, it.force == 0))

    def advance(self, it: Iterate, until: Array | None) -> Iterate:
        setup = self.setup
        plan = self.call(aim, setup, it)
        it, then = self.call(judge, setup, it, plan)
        onward = Onward(*self.run(Check(setup, it, plan, then.check, then.energy)))
        due = self.call(levelling.is_due, setup, it)
        it, jump, target = self.when(due, lambda onward: self.confirm(onward, due), onward)
        return self.run(
            Search(setup, it, plan, then.energy, then.search, jump | then.retreat, target)
        )

    def confirm(self, onward: Onward, due: Array) -> Onward:
        """See whether f has only levelled off."""
        it = onward.it
        measuring = self.call(levelling.measuring, self.setup, it, due)
        diagonal, nfev = self.run(measuring)
        zero = self.run(self.call(levelling.origin, self.setup, it, measuring.site, due, nfev))
        claim = self.call(levelling.claim, self.setup, it, measuring.site, diagonal)
        found = survey(self, claim, due, zero.nfev, self.call(levelling.signs, it))
        return self.call(levelling.conclude, self.setup, onward, zero, found)

    def summary(self, it: Iterate) -> tuple[Array, Array]:
        return it.point.fun, largest(slopes(self.setup, it.here(), it.model.multipliers))

    def pin(self, point: Point) -> tuple[Array, Array | None]:
        return self.setup.box.pin(point.x, point.grad)
