"""Cholesky's elimination and substitution, in array operations.

A call to LAPACK would split a CPU kernel, and one to cuSOLVER would hold up a batch on a GPU. A
factor is upper triangular, and a row of zeros stands for a pivot that was dropped.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn._base import control
from jaxqn._base.arrays import diagonal_of, divide, dot, filled_like, matmul, transposed_times

T = TypeVar("T")

# Up to this many steps are written out for an accelerator, which then needs fewer launches. On a
# CPU, that only takes longer to compile.
UNROLLED = 8
# Beyond this many rows, products of matrices are faster than one row after another.
PANEL = 32


def in_steps(count: int, step: Callable[[Array, T], T], first: T, like: object) -> T:
    """`step(j, value)` for each j below `count`. The value varies over a mesh as `like` does."""
    first = control.varying(first, control.varying_axes(like))
    loop = functools.partial(lax.fori_loop, np.int32(0), np.int32(count), step)
    if count > UNROLLED:
        return loop(first)
    return lax.platform_dependent(first, cpu=loop, default=functools.partial(loop, unroll=True))


def entry(array: Array, j: Array, axis: int = 0) -> Array:
    """A row, or a column, at an index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, j, axis, keepdims=False, allow_negative_indices=False)


def _with_row(rows: Array, j: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, j, 0, allow_negative_indices=False)


def eliminate(A: Array, finish: Callable[[Array, Array], Array]) -> Array:
    """[R | q] for A = [B | g], with RᵀR = B and Rᵀq = g. There may be any number of columns g.

    Row j is `finish(j, rest)`, where `rest` is what the rows above leave of that row of A. For
    Cholesky's own factor, that is rest/√rest[j].
    """
    n, width = A.shape
    columns = jnp.arange(width, dtype=np.int32)

    def panel(start: Array | int, rows: Array) -> Array:
        def step(i: Array, done: Array) -> Array:
            j = start + i
            rest = entry(rows, i) - transposed_times(done, entry(done, j, 1))
            return _with_row(done, i, finish(j, jnp.where(columns >= j, rest, 0)))

        return in_steps(len(rows), step, filled_like(rows, 0), like=A)

    if n <= PANEL:
        return panel(0, A)

    def next_panel(k: Array, R: Array) -> Array:
        # The last panel overlaps the one before, whose shared rows it finds again.
        start = jnp.minimum(k * PANEL, n - PANEL)
        above = jnp.where(
            (columns[:n] < start)[:, None], lax.dynamic_slice_in_dim(R, start, PANEL, 1), 0
        )
        rows = lax.dynamic_slice_in_dim(A, start, PANEL) - matmul(above.T, R)
        return lax.dynamic_update_slice_in_dim(R, panel(start, rows), start, 0)

    first = filled_like(A, 0)
    return lax.fori_loop(np.int32(0), np.int32(-(-n // PANEL)), next_panel, first)


def cholesky(A: Array, floors: Array) -> Array:
    """`eliminate` for Cholesky's factor, which drops each pivot that is not above its floor."""

    def finish(j: Array, rest: Array) -> Array:
        kept = entry(rest, j) > entry(floors, j)
        return rest * jnp.where(kept, lax.rsqrt(jnp.where(kept, entry(rest, j), 1)), 0)

    return eliminate(A, finish)


def substitute(A: Array, factors: Array, B: Array, lower: bool, loop: bool = True) -> Array:
    """X with AX = B. It reads A's `lower` or upper triangle, and `factors` for 1/diagonal."""
    index = jnp.arange(len(A), dtype=np.int32)

    def step(k: Array, X: Array) -> Array:
        j = k if lower else len(A) - 1 - k
        known = jnp.where(index < j if lower else index > j, entry(A, j), 0)
        rest = entry(B, j) - (dot if X.ndim == 1 else matmul)(known, X)
        return _with_row(X, j, rest * entry(factors, j))

    # These zeros are batched and sharded as the rows that replace them.
    zeros = filled_like(B * lax.expand_dims(factors, range(1, B.ndim)), 0)
    if not loop:
        return functools.reduce(lambda X, k: step(k, X), index, zeros)
    return in_steps(len(A), step, zeros, like=(A, B))


def solve(R: Array, B: Array, transposed: bool = False, loop: bool = True) -> Array:
    """X with RX = B, or RᵀX = B. It is zero in the rows whose pivots were dropped."""
    pivots = diagonal_of(R)
    if len(R) <= PANEL:
        factors = jnp.where(pivots != 0, divide(1, pivots), 0)
        return substitute(R.T if transposed else R, factors, B, transposed, loop)
    kept = pivots != 0
    regular = jnp.where(kept[:, None] & kept[None, :], R, jnp.eye(len(R), dtype=R.dtype))
    B = jnp.where(lax.expand_dims(kept, range(1, B.ndim)), B, 0)
    return solve_triangular(regular, B, trans=int(transposed))
