"""BFGS on the Cholesky factor of the Hessian, which rounding cannot make indefinite."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxqn._base.arrays import diagonal_matrix
from jaxqn._base.formulas import bfgs_upper_factor
from jaxqn._base.pytree import pytree
from jaxqn._models.base import Model, Secant
from jaxqn._models.dense import enlargement, initial_matrix


class Factor(NamedTuple):
    """The upper triangular R with RᵀR ≈ ∇²f."""

    R: Array

    def hess_inv(self) -> Array:
        identity = jnp.eye(self.R.shape[-1], dtype=self.R.dtype)
        return cho_solve((self.R, False), jnp.broadcast_to(identity, self.R.shape))


@pytree
@dataclasses.dataclass(frozen=True)
class CholeskyBfgs(Model[Factor]):
    """An O(n²) update of the factor, and two triangular solves for a direction."""

    def init(self, x: Array, hess_inv0: Array | None) -> Factor:
        if hess_inv0 is not None and hess_inv0.ndim == 2:
            return Factor(jnp.linalg.cholesky(jnp.linalg.inv(hess_inv0), upper=True))
        return Factor(initial_matrix(x, None if hess_inv0 is None else hess_inv0**-0.5))

    def restart(self, curvature: Factor, diagonal: Array, now: Array) -> Factor:
        return Factor(jnp.where(now, diagonal_matrix(diagonal**-0.5), curvature.R))

    def diagonal(self, curvature: Factor) -> Array:
        return jnp.sum(curvature.R**2, axis=0)

    def update(self, curvature: Factor, pair: Secant, x: Array, resize: bool) -> Factor:
        R = curvature.R
        if resize:
            # yᵀHy is only used for a first pair, when R is diagonal.
            R = R / jnp.sqrt(enlargement(pair, jnp.sum((pair.y / jnp.diagonal(R)) ** 2)))
        return Factor(jnp.where(pair.usable, bfgs_upper_factor(R, pair.s, pair.y), curvature.R))

    def direction(self, curvature: Factor, grad: Array) -> Array:
        L = curvature.R.T  # column-major, as LAPACK wants it, with no copy
        z = solve_triangular(L, grad, lower=True)
        return -solve_triangular(L, z, lower=True, trans="T")
