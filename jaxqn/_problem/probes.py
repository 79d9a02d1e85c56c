"""A *probe* is an evaluation that measures f around x, while the solve stays at x.

Its length is given by its *energy*, yᵀs, which has the units of f and none of x, and keeps it clear
of noise. The *gain* is how much lower f can still go, which MINUIT calls the estimated distance to
the minimum.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import dot, once
from jaxqn._base.blocks import isfinite, where
from jaxqn._base.protocol import Point
from jaxqn._base.pytree import STATIC, pytree

# The energy of a probe, over the gain that it must resolve.
CLEARANCE = 1e4
# Two energies or gains within this factor are alike.
ALIKE = 100.0
# As a rule, the most probes of each kind at one point.
MAX_PROBES = 20


def resolvable(gain: Array, fun: Array) -> Array:
    """The gain, or the least whose probes do not underflow and, if they can, stay below f."""
    tiny = float(jnp.finfo(gain.dtype).tiny)
    least = jnp.clip(jnp.abs(fun) / (ALIKE * CLEARANCE), tiny, tiny**0.8)
    return jnp.maximum(gain, jnp.where(fun == 0, tiny**0.8, least))


class Probe(NamedTuple):
    """An evaluation at x + s. Its y is zero in the entries that are not free."""

    s: Array
    y: Array
    fun: Array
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

    def tied_to(self, counter: Array) -> "Site":
        """The same site, behind a barrier with a loop's counter.

        XLA would otherwise move each formula of it out of the loop, and compile a kernel for each.
        """
        x, fun, grad, reach, energy, _ = once(
            (self.x, self.fun, self.grad, self.reach, self.energy, counter)
        )
        return Site(x, fun, grad, self.free, reach, energy, self.eps)

    def probe(self, point: Point) -> Probe:
        drop = where(isfinite(point.fun), self.fun - point.fun, -jnp.inf)
        return Probe(point.x - self.x, where(self.free, point.grad - self.grad, 0), point.fun, drop)
