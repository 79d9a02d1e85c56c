"""L-BFGS, in a compact form that streams through its history and never copies it.

The two loops of the usual recursion are triangular solves with Rᵢⱼ = sᵢᵀyⱼ/sⱼᵀyⱼ, for pair i no
newer than pair j. Keeping R⁻¹ turns them into small products. Dropping the oldest pair only
clears its row and column of R⁻¹, so the pairs stay where they are in a ring.
"""

import dataclasses
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from jaxqn._base import triangular
from jaxqn._base.arrays import (
    diagonal_of,
    divide,
    dot,
    filled_like,
    largest,
    matmul,
    row_products,
    row_sum,
    select,
)
from jaxqn._base.blocks import blockwise, isfinite, where
from jaxqn._base.formulas import diagonal_update
from jaxqn._base.pytree import STATIC, pytree
from jaxqn._krylov.operators import Linear
from jaxqn._models.base import LARGE, Model, Secant
from jaxqn._models.dense import enlargement

# A generous H₀ shrinks by this at each step, as the pairs that called for it are forgotten.
FADING = 0.9
# Over this many steps the learnt diagonal drifts, and a restart has few pairs to lose.
LIFETIME = 1000


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class LimitedInverseHessian:
    """The inverse Hessian of `lbfgs`: `H @ v` takes O(mn) time, and `H.todense()` is the matrix."""

    S: Array  # the steps, as rows
    Y: Array  # the changes in gradient, each divided by its yᵀs
    rho: Array  # 1/yᵀs
    R_inv: Array
    initial: Array  # H₀ is gamma times this diagonal or matrix
    gamma: Array
    slot: Array  # where the next pair goes

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the matrix that this stands for."""
        *batch, _, n = self.S.shape
        return (*batch, n, n)

    def __matmul__(self, v: Array) -> Array:
        """H @ v for a vector or a matrix v. A batch of operators applies each to the same v."""
        v = jnp.asarray(v, self.S.dtype)
        if self.gamma.ndim:
            return jax.vmap(operator.matmul, (0, None))(self, v)
        if v.ndim not in (1, 2) or len(v) != self.shape[-1]:
            raise ValueError(
                f"hess_inv has shape {self.shape} and cannot multiply an array of shape {v.shape}. "
                "Pass a vector or matrix over the flattened x."
            )
        return self._apply(v) if v.ndim == 1 else jax.vmap(self._apply, 1, 1)(v)

    def todense(self) -> Array:
        """The n-by-n matrix."""
        return self @ jnp.eye(self.shape[-1], dtype=self.S.dtype)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.todense(), dtype)

    def hess_inv(self) -> "LimitedInverseHessian":
        return self

    def _apply_initial(self, v: Array) -> Array:
        return self.initial * v if self.initial.ndim == 1 else matmul(self.initial, v)

    def _preconditioned(self, M: Linear, v: Array) -> Array:
        """H₀v for H₀ = γM, or for the diagonal wherever that is zero, not finite, or uphill.

        γ makes H₀ agree with the newest pair or, before there is one, with the diagonal.
        """
        diagonal, newest = self.gamma * self._apply_initial(v), (self.slot - 1) % len(self.rho)
        y = blockwise(triangular.entry)(self.Y, newest)
        paired = largest(y) > 0
        y, wanted = select(paired, (y, self.rho[newest]), (v, dot(v, diagonal)))
        r = M(v) * divide(wanted, dot(y, M(y)))
        return where((dot(v, r) > 0) & isfinite(dot(v, r)) & (r != 0), r, diagonal)

    def _apply(self, v: Array, M: Linear | None = None) -> Array:
        a = matmul(self.R_inv, row_products(self.S, v))
        q = v - row_sum(a, self.Y)
        r = self.gamma * self._apply_initial(q) if M is None else self._preconditioned(M, q)
        b = matmul(self.rho * a - row_products(self.Y, r), self.R_inv)
        return r + row_sum(b, self.S)


@pytree
@dataclasses.dataclass(frozen=True)
class Lbfgs(Model[LimitedInverseHessian]):
    """BFGS from the last `memory` pairs."""

    memory: int = dataclasses.field(default=10, metadata=STATIC)
    preconditioner: Linear | None = None

    dense = False

    def init(self, x: Array, hess_inv0: Array | None) -> LimitedInverseHessian:
        m = self.memory
        rows = blockwise(lax.broadcast)(filled_like(x, 0), (m,))
        initial = jnp.ones((), x.dtype) if hess_inv0 is None else hess_inv0
        return LimitedInverseHessian(
            S=rows,
            Y=rows,
            rho=jnp.zeros(m, x.dtype),
            R_inv=jnp.zeros((m, m), x.dtype),
            initial=initial if initial.ndim == 2 else filled_like(x, initial),
            gamma=jnp.ones((), x.dtype),
            slot=jnp.int32(0),
        )

    def restart(
        self, curvature: LimitedInverseHessian, diagonal: Array, now: Array
    ) -> LimitedInverseHessian:
        H = curvature
        # With R⁻¹ cleared, the pairs count for nothing, and need not be erased.
        cleared = dataclasses.replace(
            H,
            R_inv=jnp.zeros_like(H.R_inv),
            initial=diagonal if H.initial.ndim == 1 else jnp.diag(diagonal),
            gamma=jnp.ones_like(H.gamma),
        )
        return select(now, cleared, H)

    def diagonal(self, curvature: LimitedInverseHessian) -> Array:
        initial = curvature.initial
        return divide(1, curvature.gamma * (initial if initial.ndim == 1 else diagonal_of(initial)))

    def update(
        self, curvature: LimitedInverseHessian, pair: Secant, x: Array, resize: bool
    ) -> LimitedInverseHessian:
        H, y = _stored(curvature, pair)
        return self._admit(H, pair, row_products(H.S, y), resize)

    def product(self, curvature: LimitedInverseHessian, grad: Array) -> Array | None:
        return row_products(curvature.S, grad) if grad.size >= max(LARGE, self.memory) else None

    def advance(
        self,
        curvature: LimitedInverseHessian,
        pair: Secant,
        x: Array,
        resize: bool,
        grad: Array,
        earlier: Array | None,
    ) -> tuple[LimitedInverseHessian, Array, Array | None]:
        """Two passes over S and two over Y, which is what the direction alone takes."""
        if earlier is None:
            return super().advance(curvature, pair, x, resize, grad, None)
        H, _ = _stored(curvature, pair)
        Sg = row_products(H.S, grad)
        H = self._admit(H, pair, (Sg - earlier) * divide(1, pair.ys), resize)
        return H, self.direction(H, grad), Sg

    def _admit(
        self, H: LimitedInverseHessian, pair: Secant, Sy: Array, resize: bool
    ) -> LimitedInverseHessian:
        """Let the pair that was just stored count. `Sy` is its column of R, but for its own row."""
        is_new = jnp.arange(self.memory, dtype=jnp.int32) == H.slot
        kept = where(is_new[:, None] | is_new[None, :], 0, H.R_inv)
        column = where(is_new, 1, -matmul(kept, where(is_new, 0, Sy)))

        gamma = H.gamma
        if resize:
            spanned = pair.s.size <= self.memory
            if not spanned and H.initial.ndim == 1:
                # What the pairs have shown of the units must outlast them.
                learnt = diagonal_update(H.initial, pair.s, pair.y)
                H = dataclasses.replace(H, initial=where(pair.usable, learnt, H.initial))
            measured = divide(pair.ys, dot(pair.y, H._apply_initial(pair.y)))
            gamma = measured
            if spanned:
                # The pairs can span the space, so H₀ only acts where they have not yet been, and
                # there a generous one explores faster, as in dense BFGS.
                generous = jnp.maximum(measured, FADING * H.gamma * enlargement(pair, None))
                gamma = where(pair.first, measured, generous)

        H = dataclasses.replace(H, R_inv=kept)
        updated = dataclasses.replace(
            H,
            rho=where(is_new, divide(1, pair.ys), H.rho),
            R_inv=where(is_new[None, :], column[:, None], kept),
            gamma=gamma,
            slot=(H.slot + 1) % self.memory,
        )
        return select(pair.usable, updated, H)

    def direction(self, curvature: LimitedInverseHessian, grad: Array) -> Array:
        return -curvature._apply(grad, self.preconditioner)

    def is_stale(self, nit: Array) -> Array:
        return (nit > 0) & (nit % LIFETIME == 0)

    def first_trial(self, guess: Array) -> Array:
        # H₀ is rescaled at every step, which does the work of the guess.
        return jnp.ones_like(guess)


def _stored(H: LimitedInverseHessian, pair: Secant) -> tuple[LimitedInverseHessian, Array]:
    """H with the pair in its next slot, and the new row of Y."""
    # The oldest pair makes way even for an unusable one: to keep it would mean reading the row
    # that is being written, and XLA then copies the whole history.
    s, y = (where(pair.usable, v, 0) for v in (pair.s, pair.y * divide(1, pair.ys)))
    S, Y = (blockwise(_with_row)(rows, v, H.slot) for rows, v in ((H.S, s), (H.Y, y)))
    return dataclasses.replace(H, S=S, Y=Y), y


def _with_row(rows: Array, row: Array, slot: Array) -> Array:
    """In a batch on an accelerator, a short row is cheaper to select than to scatter."""

    def in_place(rows: Array, row: Array, slot: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, slot, 0)

    def selected(rows: Array, row: Array, slot: Array) -> Array:
        return jnp.where(lax.broadcasted_iota(np.int32, rows.shape, 0) == slot, row[None], rows)

    if row.ndim != 1 or row.size >= LARGE:
        return in_place(rows, row, slot)
    return lax.platform_dependent(rows, row, slot, cpu=in_place, default=selected)
