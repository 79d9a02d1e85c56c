"""The first evaluation of any solver, and the move off a bound on which it is not finite."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base import control
from jaxqn._base.arrays import filled_like, select
from jaxqn._base.protocol import Point
from jaxqn._base.pytree import STATIC, pytree
from jaxqn._base.status import Status

# A start that is not finite on a bound moves inwards, ever less far, at most this often.
MAX_MOVES = 4


class Attempts(NamedTuple):
    it: Any
    made: Array
    move: Array  # of the next, from the start


@pytree
@dataclasses.dataclass(frozen=True)
class Start:
    """A loop of one turn or, if a bound is the edge of the domain, a few. It runs if `wanted`.

    `begin(setup, it, trial, moved)` gives the iterate at that trial, whose status is NONFINITE if
    it is of no use, and a gradient, whose entries that are not finite show which bounds to blame.
    """

    begin: Callable[[Any, Any, Point, Array], tuple[Any, Array]] = dataclasses.field(
        metadata=STATIC
    )
    setup: Any
    it: Any
    wanted: Array

    @property
    def _most(self) -> int:
        return 1 + MAX_MOVES if self.setup.problem.region.bends else 1

    def first(self) -> Attempts:
        it, x = self.it, self.it.point.x
        made = jnp.where(
            self.wanted & (it.status == Status.RUNNING.value), jnp.int32(0), self._most
        )
        return control.varying(Attempts(it, made, filled_like(x, 0)), control.varying_axes(x))

    def going(self, state: Attempts) -> Array:
        # From a count, XLA can tell that there is one turn, and drops the loop.
        return state.made < self._most

    def ask(self, state: Attempts) -> Array:
        return self.setup.problem.near(state.it.point.x, state.move)

    def tell(self, state: Attempts, trial: Point) -> Attempts:
        problem, moved = self.setup.problem, state.made > 0
        counted = state.it._replace(nfev=state.it.nfev + 1)
        it, grad = self.begin(self.setup, counted, trial, moved)
        if not problem.region.bends:
            return state._replace(it=it, made=state.made + 1)
        failed, x = it.status == Status.NONFINITE.value, trial.x
        inwards = problem.region.inwards(x, grad, jnp.where(x == 0, 1, jnp.abs(x)))
        move = problem.eps**0.5 * jnp.where(moved, state.move, inwards)
        again = failed & jnp.any(move != 0) & problem.limits.allows(it.nit, it.nfev)
        made = jnp.where(again, state.made + 1, self._most)
        return Attempts(select(failed & moved, counted, it), made, move)

    def result(self, state: Attempts) -> Any:
        return state.it
