"""One evaluation of a fit: the residual, and its Jacobian in factors that have no units.

Squares of raw data leave the range of float32, so only lengths and ratios of them are kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, dot, row_products
from jaxqn._base.protocol import Point
from jaxqn._fit import triangles
from jaxqn._fit.losses import Loss


class Sample(NamedTuple):
    """With the loss's weights W, √W·J = QR·diag(columns), and Qᵀ√W·r = size·q."""

    residual: Array
    pull: Array  # (WJ)ᵀ, which takes the residual to the gradient
    R: Array
    q: Array
    columns: Array  # the length of each column of √W·J
    size: Array  # the length of √W·r
    cost: Array  # over size², so ½ for the linear loss
    bulk: Array  # the same for ½‖Wr‖², which no outlier dominates
    spread: Array  # s, the standard deviation of one residual

    @property
    def cosines(self) -> Array:
        """The gradient, over size·columns."""
        return row_products(self.R.T, self.q)

    def is_finite(self) -> Array:
        return jnp.isfinite(self.size * self.cost + jnp.sum(self.columns))


def sample(point: Point, loss: Loss, held: Array | None) -> Point:
    """From a residual in `fun` and Jᵀ in `grad`, the point with the cost and its gradient."""
    r, pull = point.fun, point.grad
    both = jnp.concatenate([pull if held is None else jnp.where(held[:, None], 0, pull), r[None]])
    counted = r
    if loss.is_robust:
        w = loss.weights(r)
        both, pull, counted = both * jnp.sqrt(w)[None], pull * w[None], r * loss.shares(r)

    R, lengths = triangles.factorise(both)
    size, squares = lengths[-1], jnp.ones((), r.dtype)
    cost = bulk = squares / 2
    if loss.is_robust:
        cost = dot(divide(r, size), divide(counted, size)) / 2
        bulk = dot(divide(both[-1], size) ** 2, w) / 2
        squares = dot(divide(both[-1], size) ** 2, loss.inflation(r))

    freedom = jnp.asarray(r.size - (len(pull) if held is None else jnp.sum(~held)), r.dtype)
    share = triangles.root(squares / jnp.maximum(freedom, 1))
    spread = jnp.where(freedom > 0, size * share, jnp.inf)
    spread = jnp.where(jnp.isfinite(cost), spread, jnp.nan)
    taken = Sample(r, pull, R[:, :-1], R[:, -1], lengths[:-1], size, cost, bulk, spread)
    return point._replace(fun=dot(r, counted) / 2, grad=row_products(pull, r), sample=taken)
