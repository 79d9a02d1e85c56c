"""Where rounding has cost J its rank, so that a fit can seem to have nothing left to gain."""

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, dot, largest, matmul, times
from jaxqn._fit import factors
from jaxqn._fit.iterate import FitIterate
from jaxqn._problem.thresholds import ROUGHEST

# One quantity dwarfs another by this factor.
DWARFS = 100.0
# A row is heavy if its terms are within this share of the largest.
HEAVY = 1e-3


def is_degenerate(it: FitIterate) -> Array:
    """Whether x is in a valley that leads to infinity, as when a·e⁻ᵇᵗ + c imitates a line."""
    dependent = jnp.any((jnp.diagonal(it.here.R) == 0) & (it.here.columns > 0))
    return it.nonlinear & dependent & _cancels(it, 2 / DWARFS)


def is_swamped(it: FitIterate, eps: float) -> Array:
    """Whether the rounding of a huge x is large beside the model itself, and makes the residual."""
    real = it.here.size > ROUGHEST**0.5 * jnp.minimum(it.first, 1)
    return real & (DWARFS * it.rounding(eps) > it.here.bulk) & _cancels(it, DWARFS * eps)


def _cancels(it: FitIterate, share: float) -> Array:
    """Whether the model is less than this share of its largest term."""
    terms = divide(it.point.x * it.here.columns, it.here.size)
    return largest(times(it.here.R, terms)) < share * largest(terms)


def is_lopsided(it: FitIterate, eps: float) -> Array:
    """Whether these are equations of unlike size, and the large ones hide a small one's error.

    A residual of zero is one in any units, so J is taken in those that make its entries most alike.
    """
    here, metric, free = it.here, it.metric, it.free
    if here.residual.size > 2 * len(free):  # data, whose residual no step removes
        return jnp.bool_(False)
    unsolved = jnp.any(jnp.abs(here.residual) > eps**0.5 * _terms(it))
    rows = jnp.where(free[:, None], here.pull, 0)
    units = _units_of_equations(rows)
    R, q, *_ = factors.factorise(divide(rows, units[None]), divide(here.residual, units))
    solvable = jnp.maximum(dot(q, q), 2 * it.gain) > 0.9

    def least_pivot(R: Array) -> Array:
        return jnp.min(jnp.where(free & (here.columns > 0), jnp.abs(jnp.diagonal(R)), 1))

    # At a minimum that is no root, J loses rank too, but the rest of the Hessian makes up for it.
    flattened = least_pivot(R) > jnp.maximum(DWARFS * least_pivot(here.R), eps**0.5)
    flattened &= largest(jnp.diagonal(metric.secant)) < eps**0.5
    return unsolved & solvable & (flattened | (here.cost <= DWARFS * it.rounding(eps)))


def is_pinned(it: FitIterate, eps: float) -> Array:
    """Whether too few rows to fix x are so heavy that their rounding hides the other data."""
    r, terms = it.here.residual, _terms(it)
    if r.size <= 2 * len(it.free):
        return jnp.bool_(False)
    heavy = jnp.sum(terms > HEAVY * jnp.max(terms), dtype=r.dtype)
    light = divide(jnp.where(jnp.abs(r) > eps**0.5 * terms, r, 0), it.here.size)
    per_row = dot(light, light) / it.terms.rows(r)
    few = heavy < jnp.sum(it.free & (it.here.columns > 0), dtype=r.dtype)
    return few & (per_row > 0) & ((it.rounding(eps) > per_row / 10) | it.may_be_in_a_valley(eps))


def _terms(it: FitIterate) -> Array:
    """What a large move of x can do to each row."""
    reach = jnp.maximum(it.metric.extent, (it.start == 0).astype(it.start.dtype))
    return matmul(reach, jnp.abs(it.here.pull))


def _units_of_equations(transposed: Array) -> Array:
    """The row factors that, with those of the columns, best explain log|J| (Curtis and Reid)."""
    present = transposed != 0
    logs = jnp.log(jnp.where(present, jnp.abs(transposed), 1))

    def mean(v: Array, axis: int) -> Array:
        counts = jnp.sum(present, axis, dtype=v.dtype, keepdims=True)
        return divide(jnp.sum(jnp.where(present, v, 0), axis, keepdims=True), counts)

    of_rows = mean(logs, 0)
    for _ in range(3):
        of_rows = mean(logs - mean(logs - of_rows, 1), 0)
    return jnp.exp(of_rows[0])
