"""Self-scaled BFGS and Broyden (Al-Baali, 1998; Urbán, Stefanou and Pons, 2025).

Both divide H by a factor τ at every update. The scaling is the method, so it also applies when
the user gives `hess_inv0`.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import divide, dot, epsilon
from jaxqn._base.formulas import scaled_family
from jaxqn._base.pytree import pytree
from jaxqn._models.base import Secant
from jaxqn._models.dense import SecantModel


@pytree
@dataclasses.dataclass(frozen=True)
class SelfScaledBfgs(SecantModel):
    """θ = 0 and τ = min(1, 1/b), with b = sᵀBs/yᵀs."""

    def formula(self, H: Array, pair: Secant, Hy: Array, size: Array | float) -> Array:
        return scaled_family(H, pair.s, pair.y, Hy, jnp.maximum(1, divide(pair.sBs, pair.ys)))


@pytree
@dataclasses.dataclass(frozen=True)
class SelfScaledBroyden(SecantModel):
    """θ and τ both chosen from the pair."""

    def formula(self, H: Array, pair: Secant, Hy: Array, size: Array | float) -> Array:
        n, eps = Hy.size, epsilon(Hy)
        b = jnp.where(pair.usable, divide(pair.sBs, pair.ys), 1)
        h = jnp.where(pair.usable, divide(dot(pair.y, Hy), pair.ys), 1)
        # At a = 0, s is parallel to Hy, and the whole family is one update.
        a = jnp.maximum(b * h - 1, 0)
        # 1 - √(a/(1 + a)), without the cancellation
        rho_minus = jnp.minimum(1, h / ((1 + a) * (1 + jnp.sqrt(a / (1 + a)))))
        theta = jnp.maximum(divide(rho_minus - 1, a), jnp.minimum(1 / rho_minus, (1 - b) / b))
        theta = jnp.where(a > eps**0.5, theta, 0)
        sigma = jnp.maximum(1 + a * theta, eps)
        kappa = sigma ** (1 / (1 - n)) if n > 1 else jnp.ones_like(sigma)
        rho_plus = jnp.minimum(1, 1 / b)
        tau = jnp.where(
            theta <= 0,
            jnp.minimum(rho_plus * kappa, sigma),
            rho_plus * jnp.minimum(kappa, divide(1, theta)),
        )
        return scaled_family(H, pair.s, pair.y, Hy, 1 / tau, phi=(1 - theta) / sigma)
