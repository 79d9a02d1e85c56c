"""A *probe* is an evaluation that measures f around x, while the solve stays at x."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import dot
from jaxqn._base.blocks import isfinite, where
from jaxqn._base.protocol import Point
from jaxqn._base.pytree import STATIC, pytree


class Probe(NamedTuple):
    """An evaluation at x + s. Its y is zero in the entries that are not free."""

    s: Array
    y: Array
    drop: Array  # of f; -inf if f is not finite there

    @property
    def ys(self) -> Array:
        """The energy; inf if anything is not finite."""
        ys = dot(self.y, self.s)
        return where(isfinite(ys) & isfinite(self.drop), ys, jnp.inf)


@pytree
@dataclasses.dataclass(frozen=True)
class Site:
    """The point around which to probe. `jaxqn.optax` makes one too."""

    x: Array
    fun: Array
    grad: Array  # zero in the entries that are not free
    free: Array | bool
    reach: Array
    energy: Array
    eps: float = dataclasses.field(metadata=STATIC)

    def probe(self, point: Point) -> Probe:
        drop = where(isfinite(point.fun), self.fun - point.fun, -jnp.inf)
        return Probe(point.x - self.x, where(self.free, point.grad - self.grad, 0), drop)
