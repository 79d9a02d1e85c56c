"""Newton's method with an iterative, inexact solve (Dembo, Eisenstat and Steihaug, 1982).

A root is judged by g alone, so an inner solve that has not converged can only cost time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base import control
from jaxqn._base.arrays import divide, dot, filled_like, largest, norm, select
from jaxqn._base.protocol import Point
from jaxqn._base.pytree import pytree
from jaxqn._krylov import unsymmetric
from jaxqn._krylov.operators import Jacobian, Linear, row_lengths, vetted
from jaxqn._problem.problem import Problem
from jaxqn._roots.linear import finite_or_zero, relative_weights
from jaxqn._roots.methods import Method, Turn

# The most of g that an inner solve may leave.
LOOSEST = 1e-3
# A row's Euclidean length times this stands for the sum of its sizes.
SUM_OVER_LENGTH = 2.0


class Inexact(NamedTuple):
    """What products with J have shown at one point."""

    step: Array  # Newton's
    sizes: Array  # |J||x|
    size: Array  # ‖g‖
    row_units: Array
    column_units: Array

    def hess_inv(self) -> None:
        return None

    def direction(self, point: Point) -> Array:
        return self.step

    def terms(self, x: Array) -> Array:
        return self.sizes

    def weights(self) -> Array:
        return relative_weights(divide(1, self.column_units))

    def forgetful(self) -> "Inexact":
        return self

    def units(self, x: Array) -> tuple[Array, Array]:
        """Those of J's rows and columns, for the derivative of a root."""
        return self.row_units, self.column_units


@pytree
@dataclasses.dataclass(frozen=True)
class NewtonKrylov(Method):
    """Each step solves Js = -g only as closely as the last one's progress calls for."""

    linearise: Callable[[Array], tuple[Array, Jacobian]]
    preconditioner: Linear | None = None

    hess_inv0 = None

    def blank(self, x: Array, earlier: Inexact | None) -> Inexact:
        """Each step measures J anew, so an earlier solve has nothing to hand on."""
        zeros = filled_like(x, 0)
        return Inexact(zeros, zeros, jnp.zeros((), x.dtype), zeros + 1, zeros + 1)

    def begun(
        self, problem: Problem, model: Inexact, point: Point, finite: Array
    ) -> tuple[Inexact, Array]:
        return self.refreshed(problem, model, point), finite

    def after(self, problem: Problem, model: Inexact, turn: Turn) -> tuple[Inexact, Array]:
        anew = functools.partial(self.refreshed, problem, model)
        return control.rarely(turn.taken, anew, turn.best._replace(aux=None), model), turn.taken

    def terms_at(self, model: Inexact, point: Point, x: Array) -> Array:
        return _terms(self.linearise(point.x)[1], x)

    def refreshed(self, problem: Problem, model: Inexact, point: Point) -> Inexact:
        x, g, moves = point.x, point.fun, problem.region.width() > 0
        J = self.linearise(x)[1]
        rows, columns = J.units(x)
        sizes, size, free = _terms(J, x), norm(g), jnp.where(moves, columns, 0)

        # Eisenstat and Walker's (1996) second choice keeps the convergence quadratic.
        share = jnp.where(model.size > 0, divide(size, model.size) ** 2, LOOSEST)
        share = jnp.clip(share, problem.eps**0.5, LOOSEST)
        floor = problem.eps * sizes / SUM_OVER_LENGTH
        if problem.limits.gtol is not None:
            floor = jnp.maximum(floor, problem.limits.gtol / 2)
        b = -rows * g
        z, _ = unsymmetric.solve(
            J.scaled(rows, free),
            b,
            vetted(self.preconditioner, rows, free, divide(b, largest(b)), definite=False),
            _excess(b, rows, rows * floor, share),
        )
        found = Inexact(finite_or_zero(free * z), sizes, size, rows, columns)
        return select(jnp.isfinite(size), found, model)


def _terms(J: Jacobian, x: Array) -> Array:
    return SUM_OVER_LENGTH * row_lengths(J.times, jnp.abs(x), like=x)


def _excess(b: Array, rows: Array, floor: Array, share: Array) -> unsymmetric.Excess:
    """What an inner residual has beyond each equation's `floor`, over a `share` of what b has.

    It must fall in the units of the rows, so that every equation counts, and in the user's own,
    which judge the step.
    """

    def beyond(r: Array) -> Array:
        return jnp.maximum(jnp.abs(r) - floor, 0)

    weights = jnp.maximum(divide(1, norm(beyond(b))), divide(1 / rows, norm(beyond(b) / rows)))

    def excess(r: Array) -> Array:
        left = weights * beyond(r)
        return jnp.sqrt(dot(left, left)) / share

    return excess
