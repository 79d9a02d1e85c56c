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
from jaxqn._problem.region import Box


class Sample(NamedTuple):
    """With the loss's weights W, √W·J = QR·diag(columns), and Qᵀ√W·r = size·q."""

    residual: Array
    pull: Array  # (WJ)ᵀ, which takes the residual to the gradient
    R: Array
    q: Array
    columns: Array  # the length of each column of √W·J
    heights: Array  # a size of each column of J itself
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


class Terms(NamedTuple):
    """What counts in a fit, and how."""

    loss: Loss
    mask: Array | None  # the rows that do; the others are zero already
    box: Box | None

    @property
    def held(self) -> Array | None:
        """The entries that equal bounds fix."""
        return None if self.box is None else self.box.width() == 0

    def rows(self, r: Array) -> Array:
        """m."""
        return jnp.asarray(r.size if self.mask is None else jnp.sum(self.mask), r.dtype)

    def sample(self, point: Point) -> Point:
        """From a residual in `fun` and Jᵀ in `grad`, the point with the cost and its gradient."""
        r, pull, loss = point.fun, point.grad, self.loss
        both, counted = jnp.concatenate([self._unheld(pull), r[None]]), r
        if loss.is_robust:
            w = loss.weights(r)
            both, pull, counted = both * jnp.sqrt(w)[None], pull * w[None], r * loss.shares(r)

        R, lengths = triangles.factorise(both)
        size, columns = lengths[-1], lengths[:-1]
        heights, cost, bulk = columns, jnp.full_like(size, 0.5), jnp.full_like(size, 0.5)
        if loss.is_robust:
            heights = jnp.sum(jnp.abs(point.grad), axis=1)
            cost = dot(divide(r, size), divide(counted, size)) / 2
            bulk = dot(divide(both[-1], size) ** 2, w) / 2

        freedom = self._freedom(r, len(pull))
        spread = size * triangles.root(2 * bulk / jnp.maximum(freedom, 1))
        spread = jnp.where(jnp.isfinite(cost), jnp.where(freedom > 0, spread, jnp.inf), jnp.nan)
        taken = Sample(r, pull, R[:, :-1], R[:, -1], columns, heights, size, cost, bulk, spread)
        return point._replace(fun=dot(r, counted) / 2, grad=row_products(pull, r), sample=taken)

    def for_errors(self, here: Sample) -> Sample:
        """The sample whose `R`, `columns` and `spread` give the covariance."""
        if not self.loss.is_robust:
            return here
        r = here.residual
        keep = jnp.full(r.shape, True) if self.mask is None else self.mask
        w, inflation = self.loss.for_errors(r, keep, self._freedom(r, len(here.pull)))
        rows = divide(self._unheld(here.pull), self.loss.weights(r)[None]) * jnp.sqrt(w)[None]
        R, lengths = triangles.factorise(jnp.concatenate([rows, r[None] * jnp.sqrt(w)[None]]))
        spread = jnp.where(here.spread == 0, 0, here.spread * jnp.sqrt(inflation))
        return here._replace(R=R[:, :-1], columns=lengths[:-1], spread=spread)

    def _unheld(self, rows: Array) -> Array:
        return rows if self.held is None else jnp.where(self.held[:, None], 0, rows)

    def _freedom(self, r: Array, n: int) -> Array:
        """m - n."""
        return self.rows(r) - (n if self.held is None else jnp.sum(~self.held, dtype=r.dtype))
