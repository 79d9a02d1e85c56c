"""A matrix as its products, and the sizes of its rows and columns from a few random ones.

Krylov methods converge slowly unless the rows and the columns are of like size. The factors that
make them so are called *units* here (Bradley and Murray, 2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._base import control
from jaxqn._base.arrays import divide, dot, filled_like, largest, scattered

Linear = Callable[[Array], Array]

# This many random products give a length to about a quarter.
PROBES = 8
# The mean size of such a product is this share of the row's length.
MEAN_SHARE = 0.61
# Units that differ by less than this factor may do so by chance, and are made equal.
CHANCE = 4.0
# This many passes even out a symmetric matrix.
PASSES = 3


class Jacobian(NamedTuple):
    """v ↦ Jv and u ↦ Jᵀu. The second is None if the function has no reverse mode."""

    times: Linear
    transposed: Linear | None

    def scaled(self, rows: Array | float, columns: Array | float) -> "Jacobian":
        """diag(rows)·J·diag(columns)."""
        times, transposed = self
        return Jacobian(
            lambda v: rows * times(columns * v),
            transposed and (lambda u: columns * transposed(rows * u)),
        )

    def units(self, like: Array) -> tuple[Array, Array]:
        """Those of a square J, in which its rows and columns have lengths near 1.

        More passes would let their chance errors build up along a chain of equations.
        """

        def even_out(_: Array, units: tuple[Array, Array]) -> tuple[Array, Array]:
            rows = _reciprocals(row_lengths(self.times, units[1], like))
            if self.transposed is None:
                return rows, units[1]
            return rows, _reciprocals(row_lengths(self.transposed, rows, like))

        ones = control.varying(filled_like(like, 1), control.varying_axes(like))
        return lax.fori_loop(0, 2, even_out, (ones, ones))


def _reciprocals(lengths: Array) -> Array:
    return levelled(jnp.where(lengths == 0, 0, divide(1, lengths)))


def row_lengths(product: Linear, weights: Array, like: Array) -> Array:
    """Roughly, those of the matrix times diag(weights). They are a vector `like` this one."""

    def add(seed: Array, total: Array) -> Array:
        return total + jnp.abs(product(weights * scattered(weights, seed)))

    zeros = control.varying(filled_like(like, 0), control.varying_axes((weights, like)))
    total = lax.fori_loop(np.int32(0), np.int32(PROBES), add, zeros)
    return lax.stop_gradient(jnp.where(jnp.isfinite(total), total, 0)) / (PROBES * MEAN_SHARE)


def levelled(units: Array, factor: float = CHANCE) -> Array:
    """The units, with their geometric mean for each that is within `factor` of it, or is zero.

    Chance differences would spoil a matrix that is even already, as that of a PDE often is.
    """
    known = units > 0
    logs = jnp.log(jnp.where(known, units, 1))
    mean = jnp.exp(divide(logs.sum(), known.astype(units.dtype).sum()))
    return jnp.where(known & ((units > factor * mean) | (factor * units < mean)), units, mean)


def symmetric_units(product: Linear, x: Array) -> Array:
    """Those in which each row of a symmetric matrix has a length near 1."""

    def even_out(_: Array, units: Array) -> Array:
        return divide(units, jnp.sqrt(units * row_lengths(product, units, like=x)))

    return levelled(lax.fori_loop(0, PASSES, even_out, filled_like(lax.stop_gradient(x), 1)), 2.0)


def vetted(inverse: Linear | None, rows: Array, columns: Array, b: Array, definite: bool) -> Linear:
    """The user's preconditioner in these units, at a size of about 1.

    The identity stands in if there is none, or if its product with b is not finite, is zero or,
    where the matrix is `definite`, points uphill. It also does in the entries that it ignores.
    """
    if inverse is None:
        return lambda v: v

    def in_units(v: Array) -> Array:
        return jnp.where(columns == 0, 0, divide(inverse(divide(v, rows)), columns))

    first = in_units(b)
    size = largest(first)
    usable = (size > 0) & jnp.isfinite(first.sum())
    if definite:
        usable &= dot(b, divide(first, size)) > 0
    covered = usable & ((first != 0) | (b == 0))
    return lambda v: jnp.where(covered, in_units(v) * divide(largest(b), size), v)


def patience(b: Array) -> int:
    """The most turns in a row that may fail to lower the residual.

    A turn carries news one step across a grid, so a chain needs n of them, and a square √n.
    """
    return int(min(4 * b.size + 20, 2000 + 10 * b.size**0.5))
