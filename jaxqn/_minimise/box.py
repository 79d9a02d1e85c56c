"""Box bounds, by two-metric projection (Bertsekas, 1982) with a search along the bent path.

Entries at or near a bound that the gradient pushes against head straight for it; the others take
the quasi-Newton direction. `Unconstrained` is the same interface with no arithmetic.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import dot
from jaxqn._base.pytree import pytree

# An entry counts as near its bound within this share of the last step. The margin keeps the
# iteration from jamming against a bound, and vanishes as it converges.
NEAR = 1e-3


@pytree
@dataclasses.dataclass(frozen=True)
class Unconstrained:
    """All of space."""

    def is_valid(self) -> Array | bool:
        """Whether the region holds a point."""
        return True

    def clip(self, x: Array) -> Array:
        """The nearest point of the region."""
        return x

    def project(self, x: Array, grad: Array) -> Array:
        """The gradient, less the entries that push against a bound."""
        return grad

    def follow(
        self, x: Array, grad: Array, d: Array, alpha: Array
    ) -> tuple[Array, Array, Array | None, Array | bool]:
        """Go `alpha` along the projected path from x.

        Returns the point, the path's tangent there, the change in f predicted to first order
        (None for a straight path), and whether the path has bent.
        """
        return x + alpha * d, d, None, False

    def free_part(self, x: Array, s: Array, y: Array) -> Array:
        """The change in gradient, less the entries that stayed on a bound."""
        return y

    def direction(
        self, x: Array, grad: Array, reach: Array, descend: Callable[[Array], Array]
    ) -> Array:
        """A feasible descent direction, from a map of gradients to descent directions."""
        return descend(grad)

    def pin(self, x: Array, grad: Array) -> tuple[Array, Array | None]:
        """x with its active entries taken from their bounds, and the mask of the free ones."""
        return x, None


@pytree
@dataclasses.dataclass(frozen=True)
class Box(Unconstrained):
    """lower ≤ x ≤ upper."""

    lower: Array
    upper: Array

    def is_valid(self) -> Array:
        return jnp.all(
            (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        )

    def clip(self, x: Array) -> Array:
        return jnp.where(self.lower <= self.upper, jnp.clip(x, self.lower, self.upper), x)

    def _blocks(self, x: Array, d: Array) -> Array:
        return ((x <= self.lower) & (d < 0)) | ((x >= self.upper) & (d > 0))

    def project(self, x: Array, grad: Array) -> Array:
        return jnp.where(self._blocks(x, -grad), 0, grad)

    def follow(
        self, x: Array, grad: Array, d: Array, alpha: Array
    ) -> tuple[Array, Array, Array, Array]:
        point = self.clip(x + alpha * d)
        stopped = self._blocks(point, d)
        linear = dot(grad, jnp.where(stopped, point - x, alpha * d))
        return point, jnp.where(stopped, 0, d), jnp.minimum(linear, 0), jnp.any(stopped)

    def free_part(self, x: Array, s: Array, y: Array) -> Array:
        # The pair then teaches the model the inverse of the reduced Hessian, which is what the
        # free entries need, rather than a block of the full inverse.
        return jnp.where((s == 0) & ((x <= self.lower) | (x >= self.upper)), 0, y)

    def direction(
        self, x: Array, grad: Array, reach: Array, descend: Callable[[Array], Array]
    ) -> Array:
        gap = jnp.where(grad > 0, self.lower, self.upper) - x
        active = (grad != 0) & (jnp.abs(gap) <= NEAR * reach)
        d = descend(jnp.where(active, 0, grad))
        # Overshooting lets the clip put an entry exactly on its bound, whatever the rounding.
        return jnp.where(active, 2 * gap, jnp.where(self._blocks(x, d), 0, d))

    def pin(self, x: Array, grad: Array) -> tuple[Array, Array]:
        at_upper = (x >= self.upper) & ((grad < 0) | (x > self.lower))
        at_lower = (x <= self.lower) & ~at_upper
        pinned = jnp.where(at_lower, self.lower, jnp.where(at_upper, self.upper, x))
        return pinned, ~(at_lower | at_upper)
