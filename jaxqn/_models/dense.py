"""Methods that keep the inverse Hessian as a matrix, and differ only in its update."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base import formulas
from jaxqn._base.arrays import diagonal_matrix, diagonal_of, divide, dot, matmul
from jaxqn._base.pytree import pytree
from jaxqn._models.base import LARGE, Model, Secant
from jaxqn._search.wolfe import Wolfe

# A model that overestimates the curvature along its own step by more than this is enlarged.
TOO_STIFF = 2.0
# From this many unknowns, a second product with H shows in the time of a batch in lockstep.
ONE_PRODUCT = 32


class InverseHessian(NamedTuple):
    """H ≈ ∇²f⁻¹."""

    H: Array

    def hess_inv(self) -> Array:
        return self.H


def initial_matrix(x: Array, hess_inv0: Array | None) -> Array:
    """`hess_inv0` as a matrix, or the identity."""
    H = jnp.ones_like(x) if hess_inv0 is None else hess_inv0
    return diagonal_matrix(H) if H.ndim == 1 else H


def enlargement(pair: Secant, yHy: Array | None) -> Array:
    """The factor by which to enlarge H before an update.

    Updates soon correct an H that is too large, but one that is too small only slowly, so H is
    never shrunk. Near a solution sᵀBs/yᵀs tends to 1, and the factor is exactly 1. A first guess
    is raised to the measured scale, yᵀs/yᵀHy, by the callers that know yᵀHy.
    """
    size = jnp.where(pair.sBs > TOO_STIFF * pair.ys, divide(pair.sBs, pair.ys), 1)
    if yHy is not None:
        size = jnp.where(pair.first, jnp.maximum(1, divide(pair.ys, yHy)), size)
    return jnp.where(pair.ys > 0, size, 1)


class InverseModel(Model[InverseHessian]):
    """A model whose direction is -Hg."""

    def init(self, x: Array, hess_inv0: Array | None) -> InverseHessian:
        return InverseHessian(initial_matrix(x, hess_inv0))

    def restart(self, curvature: InverseHessian, diagonal: Array, now: Array) -> InverseHessian:
        return InverseHessian(jnp.where(now, diagonal_matrix(diagonal), curvature.H))

    def diagonal(self, curvature: InverseHessian) -> Array:
        return divide(1, diagonal_of(curvature.H))

    def direction(self, curvature: InverseHessian, grad: Array) -> Array:
        return -self.apply(curvature.H, grad)

    def apply(self, H: Array, v: Array) -> Array:
        """Hv. As H is symmetric, it is taken from the side on which XLA's CPU product is faster."""
        return matmul(H, v) if v.size >= LARGE else matmul(v, H)


class SecantModel(InverseModel):
    """A model that updates H from each pair."""

    @abc.abstractmethod
    def formula(self, H: Array, pair: Secant, Hy: Array, size: Array | float) -> Array:
        """The update of size·H."""

    def update(
        self, curvature: InverseHessian, pair: Secant, x: Array, resize: bool
    ) -> InverseHessian:
        H = curvature.H
        Hy = self.apply(H, pair.y)
        size = enlargement(pair, dot(pair.y, Hy)) if resize else 1.0
        return InverseHessian(jnp.where(pair.usable, self.formula(H, pair, Hy, size), H))


@pytree
@dataclasses.dataclass(frozen=True)
class Bfgs(SecantModel):
    """BFGS."""

    def formula(self, H: Array, pair: Secant, Hy: Array, size: Array | float) -> Array:
        return formulas.scaled_family(H, pair.s, pair.y, Hy, size)

    def product(self, curvature: InverseHessian, grad: Array) -> Array | None:
        return self.apply(curvature.H, grad) if grad.size >= ONE_PRODUCT else None

    def advance(
        self,
        curvature: InverseHessian,
        pair: Secant,
        x: Array,
        resize: bool,
        grad: Array,
        earlier: Array | None,
    ) -> tuple[InverseHessian, Array, Array | None]:
        """One product with H, and one update in place, whose vectors also correct that product."""
        if earlier is None:
            return super().advance(curvature, pair, x, resize, grad, None)
        H, Hg = curvature.H, self.apply(curvature.H, grad)
        Hy = Hg - earlier
        size = enlargement(pair, dot(pair.y, Hy)) if resize else 1.0
        u, w = formulas.bfgs_vectors(pair.s, pair.y, Hy, size)
        H = jnp.where(pair.usable, formulas.plus_rank_two(H, size, u, w), H)
        Hg = jnp.where(pair.usable, size * Hg + u * dot(w, grad) + w * dot(u, grad), Hg)
        return InverseHessian(H), -Hg, Hg


@pytree
@dataclasses.dataclass(frozen=True)
class Dfp(SecantModel):
    """DFP, which corrects a poor H slowly unless its line searches are nearly exact."""

    default_search = Wolfe(1e-4, 0.1)

    def formula(self, H: Array, pair: Secant, Hy: Array, size: Array | float) -> Array:
        return formulas.scaled_family(H, pair.s, pair.y, Hy, size, phi=0)


@pytree
@dataclasses.dataclass(frozen=True)
class Custom(SecantModel):
    """The user's `update(H, s, y)`."""

    rule: Callable[[Array, Array, Array], Array]

    def formula(self, H: Array, pair: Secant, Hy: Array, size: Array | float) -> Array:
        updated = self.rule(size * H, pair.s, pair.y)
        return jnp.where(jnp.all(jnp.isfinite(updated)), updated, H)

    def apply(self, H: Array, v: Array) -> Array:
        return matmul(H, v)  # this H need not be symmetric
