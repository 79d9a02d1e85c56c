"""Triangular factors that survive a loss of rank, and substitution with them.

Small ones are written out in array operations, since a call to LAPACK would keep XLA from fusing a
fit into one kernel. A factor is upper triangular, and a row of zeros marks a dependent column.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn._base.arrays import divide, dot, epsilon, matmul, outer, row_products

T = TypeVar("T")

# Up to this many columns the loops are unrolled, and beyond this many a library is faster.
TINY, SMALL = 8, 32
# A column is dependent if no more than this many roundings of it are new.
DEPENDENT = 8


def triangulate(columns: Array) -> Array:
    """R of the QR factorisation of the matrix whose columns are these rows.

    Unlike the normal equations, this does not square the condition number.
    """
    k, m = columns.shape
    if k <= SMALL:
        return _gram_schmidt(columns)
    R = jnp.linalg.qr(jnp.pad(columns, [(0, 0), (0, max(0, k - m))]).T, mode="r")
    new = _is_new(jnp.diagonal(R) ** 2, jnp.sum(R**2, axis=0))
    return lax.cond(jnp.all(new[:-1]), lambda: R, lambda: _gram_schmidt(R.T))


def _is_new(remainder: Array, whole: Array) -> Array:
    return remainder > (DEPENDENT * epsilon(whole)) ** 2 * whole


def _gram_schmidt(columns: Array) -> Array:
    """The modified form, which is as stable for least squares as reflections (Björck, 1967)."""
    index = jnp.arange(len(columns))

    def remove(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        rest, explained = carry
        products = row_products(rest, rest[j])
        new = _is_new(products[j], explained[j])
        inverse = jnp.where(new, lax.rsqrt(jnp.where(new, products[j], 1)), 0)
        row = jnp.where(index >= j, products * inverse, 0)
        return (rest - outer(row * inverse, rest[j]), explained + row**2), row

    return _sweep(remove, (columns, jnp.zeros(len(columns), columns.dtype)), len(columns))[1]


def cholesky(A: Array, floor: float) -> tuple[Array, Array]:
    """The factor of a matrix with entries of order 1, and whether its pivots are above `floor`.

    If not, it is the factor of a positive definite matrix nearby (Gill and Murray, 1974).
    """
    index = jnp.arange(len(A))

    def remove(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        rest, definite = carry
        row = jnp.where(index > j, rest[j], 0)
        pivot = jnp.maximum(jnp.maximum(jnp.abs(rest[j, j]), jnp.max(row**2)), floor)
        row = jnp.where(index == j, pivot, row) * lax.rsqrt(pivot)
        return (rest - outer(row, row), definite & (rest[j, j] > floor)), row

    (_, definite), R = lax.scan(remove, (A, jnp.bool_(True)), index)
    return R, definite


def gram(R: Array) -> Array:
    """RᵀR."""
    return jnp.sum(R[:, :, None] * R[:, None, :], axis=0) if len(R) <= SMALL else matmul(R.T, R)


def solve(R: Array, b: Array, transposed: bool = False) -> Array:
    """z with Rz = b, or Rᵀz = b. It is zero for each dependent column."""
    pivots, index = jnp.diagonal(R), jnp.arange(len(R))
    if len(R) > SMALL:
        regular = jnp.where(outer(pivots != 0, pivots != 0), R, jnp.eye(len(R), dtype=R.dtype))
        return solve_triangular(regular, jnp.where(pivots != 0, b, 0), trans=int(transposed))
    rows, inverses = R.T if transposed else R, jnp.where(pivots != 0, divide(1, pivots), 0)

    def substitute(z: Array, j: Array) -> tuple[Array, None]:
        return jnp.where(index == j, (b[j] - dot(rows[j], z)) * inverses[j], z), None

    return _sweep(substitute, jnp.zeros_like(b), len(R), reverse=not transposed)[0]


def _sweep(
    step: Callable[[T, Array], tuple[T, Any]], carry: T, count: int, reverse: bool = False
) -> tuple[T, Any]:
    return lax.scan(step, carry, jnp.arange(count), reverse=reverse, unroll=count <= TINY)
