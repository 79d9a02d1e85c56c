"""The linear model g + Js of a system of equations, and how far to follow it.

A rule keeps one number, its `limit`: a radius for the trust region, and α for a line search.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxqn._base import control, formulas
from jaxqn._base.arrays import diagonal_matrix, divide, dot, epsilon, largest, matmul, norm, uneven
from jaxqn._base.pytree import pytree
from jaxqn._search.backtracking import Backtracking, Fixed

# Shares of the predicted gain that make a step acceptable, poor and good, as in MINPACK.
ACCEPTABLE, POOR, GOOD = 1e-4, 0.1, 0.5
# A singular value of this many roundings of the largest is zero.
SINGULAR = 4


def finite_or_zero(a: Array) -> Array:
    """`a` with zero in place of NaN and inf, which would spread."""
    return jnp.where(jnp.isfinite(a), a, 0)


class Linear(NamedTuple):
    """What is known of the Jacobian."""

    H: Array  # its inverse, kept up to date by Broyden's formula
    J: Array  # the true one, where it was last computed
    columns: Array  # the largest norm that each of its columns has had: the units of x

    @staticmethod
    def of_inverse(H: Array) -> "Linear":
        """The model that knows only H, a diagonal or a matrix."""
        H = diagonal_matrix(H) if H.ndim == 1 else H
        return Linear(H, jnp.zeros_like(H), jnp.zeros_like(H[0]))

    def hess_inv(self) -> Array:
        return self.H

    def refreshed(self, J: Array, x: Array, g: Array) -> "Linear":
        """The model with a true Jacobian, in O(n³).

        An infinite slope, as at the edge of a domain, shows which way to go but not how far. It is
        taken as the one that would put the root at a distance like the size of x.
        """
        size = jnp.where(largest(x) > 0, largest(x), 1)
        J = finite_or_zero(jnp.where(jnp.isinf(J), jnp.sign(J) * jnp.abs(g)[:, None] / size, J))
        return Linear(_inverse(J), J, jnp.maximum(self.columns, jax.vmap(norm, 1)(J)))

    def updated(self, s: Array, y: Array) -> "Linear":
        """The model after a step, in O(n²). A zero step changes nothing."""
        # The formula is the same for any multiple of the pair, and sᵀH could overflow.
        size = largest(s)
        H = formulas.broyden_inverse(self.H, divide(s, size), divide(y, size))
        return self._replace(H=finite_or_zero(H))

    def direction(self, g: Array) -> Array:
        """The step to the model's root, -Hg."""
        return finite_or_zero(-matmul(self.H, g))

    def weights(self) -> Array:
        """D, such that no entry dominates ‖Ds‖ merely because of its units."""
        D = divide(self.columns, largest(self.columns))
        return jnp.where(D > 0, D, 1)


def _inverse(J: Array) -> Array:
    """J⁻¹ or, if J is singular to within rounding, a pseudo-inverse.

    A step along a direction that J cannot see gains nothing, and makes x so large that its rounding
    hides the residual.
    """
    rows = jnp.max(jnp.abs(J), axis=1, keepdims=True)
    J = divide(J, rows)
    columns = jnp.max(jnp.abs(J), axis=0, keepdims=True)
    J, blur = divide(J, columns), SINGULAR * epsilon(J)
    LU, pivots = lu_factor(J)
    diagonal = jnp.eye(len(J), dtype=bool)
    LU = jnp.where(diagonal & (jnp.abs(LU) < epsilon(J)), epsilon(J), LU)
    inverse = lu_solve((LU, pivots), diagonal.astype(J.dtype))
    regular = blur * jnp.linalg.norm(J) * jnp.linalg.norm(inverse) < 1

    def singular() -> Array:
        # Uneven weights part unknowns that are alike, which is often why J is singular.
        weights = 1 + uneven(J[0]) / 100
        return weights[:, None] * jnp.linalg.pinv(J * weights[None, :], rtol=blur)

    inverse = control.cond(regular, lambda: inverse, singular)
    return finite_or_zero(divide(divide(inverse, columns.T), rows.T))


class Step(NamedTuple):
    """A step to try."""

    s: Array
    length: Array  # in the units of the rule's limit
    alpha: Array  # as a share of the model's full step
    predicted: Array  # the share of ‖g‖ that the model expects it to remove


@pytree
@dataclasses.dataclass(frozen=True)
class TrustRegion:
    """Steps with ‖Ds‖ ≤ limit: Powell's dogleg if J is exact, and otherwise along -Hg."""

    monotone: ClassVar[bool] = True

    def is_valid(self) -> Array | bool:
        return True

    def first_limit(self) -> Array | float:
        return jnp.inf

    def propose(self, model: Linear, g: Array, d: Array, limit: Array, exact_model: Array) -> Step:
        D = model.weights()
        full = norm(D * d)
        length = jnp.minimum(full, limit)
        alpha = jnp.where(full > limit, divide(length, full), 1)

        def dogleg() -> tuple[Array, Array]:
            s = finite_or_zero(_dogleg(model.J / D[None, :], g, D * d, length) / D)
            return s, 1 - divide(norm(g + matmul(model.J, s)), norm(g))

        s, predicted = control.cond(
            exact_model & (full > limit), dogleg, lambda: (alpha * d, alpha)
        )
        return Step(s, length, alpha, jnp.maximum(predicted, 0))

    def accepts(self, step: Step, gain: Array) -> Array:
        return gain > ACCEPTABLE * step.predicted

    def after_success(self, step: Step, gain: Array, limit: Array, exact_model: Array) -> Array:
        grown = jnp.where(gain >= GOOD * step.predicted, jnp.maximum(limit, 2 * step.length), limit)
        # A stale model's poor step is blamed on the model, not on the radius.
        return jnp.where(exact_model & (gain < POOR * step.predicted), step.length / 2, grown)

    def after_failure(self, step: Step) -> Array:
        return step.length / 4


def _dogleg(A: Array, g: Array, newton: Array, radius: Array) -> Array:
    """Where the path from 0 to the Cauchy point of ‖g + Az‖, and on to `newton`, has this norm."""
    gradient = matmul(divide(g, norm(g)), A)
    downhill = -divide(gradient, norm(gradient))
    slope = norm(matmul(A, downhill))
    distance = divide(norm(g), slope) * divide(norm(gradient), slope)
    # Lengths are in units of the radius from here, so that their squares stay in range.
    cauchy = jnp.minimum(1, divide(distance, radius)) * downhill
    onward = newton - radius * cauchy
    onward = divide(onward, norm(onward))
    along = dot(cauchy, onward)
    rest = jnp.sqrt(along**2 + jnp.maximum(0, 1 - dot(cauchy, cauchy))) - along
    return radius * (cauchy + jnp.where(distance < radius, rest, 0) * onward)


@pytree
@dataclasses.dataclass(frozen=True)
class Damped:
    """Steps -αHg, with α from `fixed`, or from `backtracking` on ‖g‖."""

    search: Backtracking | Fixed

    @property
    def monotone(self) -> bool:
        return self.search.monotone

    def is_valid(self) -> Array | bool:
        return self.search.is_valid()

    def first_limit(self) -> Array | float:
        return self.search.length if isinstance(self.search, Fixed) else 1.0

    def propose(self, model: Linear, g: Array, d: Array, limit: Array, exact_model: Array) -> Step:
        return Step(limit * d, limit, limit, limit)

    def accepts(self, step: Step, gain: Array) -> Array:
        if isinstance(self.search, Fixed):
            return jnp.bool_(True)
        return gain > self.search.c1 * step.predicted

    def after_success(self, step: Step, gain: Array, limit: Array, exact_model: Array) -> Array:
        return jnp.full_like(limit, self.first_limit())

    def after_failure(self, step: Step) -> Array:
        return step.length * (0.5 if isinstance(self.search, Fixed) else self.search.shrink)
