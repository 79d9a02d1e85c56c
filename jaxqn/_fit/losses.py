"""Robust losses. As in SciPy, the cost is ½c²Σρ(z), with z = (r/c)² and c = `f_scale`."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, epsilon, once
from jaxqn._base.pytree import STATIC, pytree

RHO: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (1 + jnp.sqrt(1 + z)),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


@pytree
@dataclasses.dataclass(frozen=True)
class Loss:
    """One of `RHO`, at a scale."""

    name: str = dataclasses.field(metadata=STATIC)
    scale: Array

    @property
    def is_robust(self) -> bool:
        return self.name != "linear"

    def weights(self, r: Array) -> Array:
        """w = ρ′(z), so that the gradient is JᵀWr."""
        return _slopes(RHO[self.name], self._z(r))

    def shares(self, r: Array) -> Array:
        """ρ(z)/z: how much of each r²/2 counts in the cost."""
        z = self._z(r)
        small = z < epsilon(z)
        # XLA would otherwise merge two divisions, and overflow.
        return jnp.where(small, 1, once(RHO[self.name](z)) / jnp.where(small, 1, z))

    def inflation(self, r: Array) -> Array:
        """The factor on each wr² in the variance of the fit, for Huber's asymptotic covariance.

        With ψ = wr, that is Σψ²/(m - n) · (JᵀJ)⁻¹/mean(ψ′)², and JᵀWJ stands for mean(w)·JᵀJ.
        """
        w = self.weights(r)
        firmness = jnp.mean(_slopes(lambda r: self.weights(r) * r, r))
        return jnp.where(firmness > 0, divide(w * jnp.mean(w), firmness**2), jnp.inf)

    def _z(self, r: Array) -> Array:
        return jnp.square(r / self.scale)


def _slopes(elementwise: Callable[[Array], Array], v: Array) -> Array:
    return jax.jvp(elementwise, (v,), (jnp.ones_like(v),))[1]
