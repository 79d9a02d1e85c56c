"""Triangular factors that survive a loss of rank, and substitution with them.

Small ones are written out in array operations, since a call to LAPACK would keep XLA from fusing a
fit into one kernel. A factor is upper triangular, and a row of zeros marks a dependent column.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn._base import control
from jaxqn._base.arrays import divide, dot, epsilon, matmul, once, outer, row_products

# Up to this many columns the loops are unrolled, and beyond this many a library is faster.
TINY, SMALL = 8, 32
# A column is dependent if no more than this many roundings of it are new.
DEPENDENT = 3
# It is far from that if this share of its square is new.
CLEAR = 0.01


def factorise(columns: Array) -> tuple[Array, Array]:
    """`triangulate` for these columns scaled to unit length, less its last row; and the lengths."""

    def by_qr() -> tuple[Array, Array]:
        sums = row_products(jnp.abs(columns), jnp.ones_like(columns[0]))
        R = triangulate(columns * once(divide(1, sums))[:, None])
        lengths = root(jnp.sum(R**2, axis=0))
        return R[:-1] * divide(1, lengths)[None, :], sums * lengths

    if len(columns) > TINY:
        return by_qr()
    R, lengths, exact = _by_normal_equations(columns)
    return control.cond(exact, lambda: (R, lengths), by_qr)


def _by_normal_equations(columns: Array) -> tuple[Array, Array, Array]:
    """The same in less time, and whether the columns are far enough from dependent for that."""
    rest = [row_products(columns, column) for column in columns]
    squares = jnp.stack([row[j] for j, row in enumerate(rest)])
    limits, index = jnp.finfo(columns.dtype), jnp.arange(len(columns))
    exact = jnp.all((squares > limits.tiny / limits.eps**2) & (squares < limits.max))
    lengths, rows = jnp.sqrt(jnp.where(exact, squares, 1)), []
    for j in range(len(columns) - 1):
        exact &= rest[j][j] > CLEAR * squares[j]
        inverse = lax.rsqrt(jnp.where(exact, rest[j][j], 1))
        row = jnp.where(exact & (index >= j), rest[j], 0) * inverse
        rest = [other - row[i] * row for i, other in enumerate(rest)]
        rows.append(row / lengths)
    return jnp.stack(rows), lengths, exact


def root(v: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(v == 0, 0, jnp.sqrt(jnp.where(v == 0, 1, v)))


def triangulate(columns: Array) -> Array:
    """R of the QR factorisation of the matrix whose columns are these rows.

    Unlike the normal equations, this does not square the condition number.
    """
    k, m = columns.shape
    if k <= SMALL:
        return _gram_schmidt(columns)
    R = jnp.linalg.qr(jnp.pad(columns, [(0, 0), (0, max(0, k - m))]).T, mode="r")
    clear = jnp.diagonal(R) ** 2 > epsilon(R) * jnp.sum(R**2, axis=0)
    return control.cond(jnp.all(clear[:-1]), lambda: R, lambda: _gram_schmidt(columns))


def _gram_schmidt(columns: Array) -> Array:
    """The modified form, which is as stable for least squares as reflections (Björck, 1967)."""
    Rest = tuple[Array, Array]  # the columns still to do, and the squares removed from each

    def remove_first(rest: Array, explained: Array) -> tuple[Rest, Array]:
        first, products = rest[0], row_products(rest, rest[0])
        new = products[0] > (DEPENDENT * epsilon(rest)) ** 2 * explained[0]
        inverse = once(jnp.where(new, divide(1, products[0]), 0))
        rest = rest[1:] - outer(products[1:] * inverse, first)
        if first.size > 2 * len(columns):
            # The error of a long sum would pass for something new, so remove that too.
            again = row_products(rest, first)
            rest, products = rest - outer(again * inverse, first), products + jnp.pad(again, (1, 0))
        row = products * jnp.sqrt(inverse)
        return (rest, (explained + row**2)[1:]), row

    def at_full_size(rest: Rest, j: Array) -> tuple[Rest, Array]:
        (columns, explained), row = remove_first(*rest)
        return (jnp.pad(columns, [(0, 1), (0, 0)]), jnp.pad(explained, (0, 1))), jnp.roll(row, j)

    k, rows = len(columns), []
    rest = columns, jnp.zeros_like(columns, shape=k)
    # XLA does not fuse a fit that has many kernels over long arrays, so those are not unrolled.
    if k > TINY or columns.shape[1] > 2 * TINY:
        return lax.scan(at_full_size, rest, jnp.arange(k))[1]
    for j in range(k):
        rest, row = remove_first(*rest)
        rows.append(jnp.pad(row, (j, 0)))
    return once(jnp.stack(rows))


def cholesky(A: Array, floor: float) -> tuple[Array, Array]:
    """The factor of a matrix with entries of order 1, and whether its pivots are above `floor`.

    If not, it is the factor of a positive definite matrix nearby (Gill and Murray, 1974).
    """
    index = jnp.arange(len(A))

    def remove(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        row = jnp.where(index > j, rest[j], 0)
        pivot = jnp.maximum(jnp.maximum(jnp.abs(rest[j, j]), jnp.max(row**2)), floor)
        row = jnp.where(index == j, pivot, row) * lax.rsqrt(pivot)
        return rest - outer(row, row), (row, rest[j, j] > floor)

    R, above = lax.scan(remove, A, index)[1]
    return R, jnp.all(above)


def gram(R: Array) -> Array:
    """RᵀR."""
    return jnp.sum(R[:, :, None] * R[:, None, :], axis=0) if len(R) <= SMALL else matmul(R.T, R)


def solve(R: Array, b: Array, transposed: bool = False, unroll: bool = False) -> Array:
    """z with Rz = b, or Rᵀz = b. It is zero for each dependent column."""
    pivots, index = jnp.diagonal(R), jnp.arange(len(R))
    if len(R) > SMALL:
        regular = jnp.where(outer(pivots != 0, pivots != 0), R, jnp.eye(len(R), dtype=R.dtype))
        return solve_triangular(regular, jnp.where(pivots != 0, b, 0), trans=int(transposed))
    rows, inverses = R.T if transposed else R, jnp.where(pivots != 0, divide(1, pivots), 0)

    def substitute(z: Array, j: Array | np.integer) -> tuple[Array, None]:
        return jnp.where(index == j, (b[j] - dot(rows[j], z)) * inverses[j], z), None

    z = jnp.zeros_like(b)
    if not unroll and len(R) > TINY:
        return lax.scan(substitute, z, index, reverse=not transposed)[0]
    for j in np.arange(len(R))[:: 1 if transposed else -1]:
        z, _ = substitute(z, j)
    return z
