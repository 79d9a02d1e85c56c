"""The one way in which a fit factorises: QR by the normal equations, repeated until accurate.

The normal equations square the condition number, and float32 could then not fit a line against
years. But they lose nothing on columns that are far from dependent, and one pass does for most
fits. Otherwise the columns are divided by the factor that was found, which leaves them nearly
orthonormal, and another pass corrects it. This is the repeated Cholesky QR of Fukaya and others
(2014).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._base import control, triangular
from jaxqn._base.arrays import (
    diagonal_matrix,
    diagonal_of,
    divide,
    epsilon,
    matmul,
    once,
    select,
    transposed_times,
)
from jaxqn._base.triangular import entry

# A column is dependent if no more than this many roundings of it are new.
DEPENDENT = 3
# One pass cannot see a pivot below this many roundings of its column's square.
UNSEEN = 16
# A pivot is accurate if it is above this power of ε, as a share of that square.
CLEAR = 0.3
# Each pass resolves half of the dtype's digits, so a few more than two suffice.
MAX_PASSES = 6


class Factors(NamedTuple):
    """A = QR·diag(lengths), and Qᵀb = size·q. A row of zeros in R marks a dependent column."""

    R: Array
    q: Array
    lengths: Array  # of A's columns
    size: Array  # the length of b


def root(v: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(v == 0, 0, jnp.sqrt(jnp.where(v == 0, 1, v)))


def factorise(columns: Array, b: Array, counted: bool = False) -> Factors:
    """The factors of the matrix whose columns are these rows.

    Outside a solve the passes must be `counted`: `checkify` refuses a batch of open loops.
    """
    return _factors(*_repeated(jnp.concatenate([columns, b[None]]), counted))


def differentiable(columns: Array, b: Array) -> Factors:
    """`factorise`, with one more pass, which carries the whole derivative."""
    rows = jnp.concatenate([columns, b[None]])
    R, units = _repeated(lax.stop_gradient(rows), counted=True)
    return _factors(_corrected(rows, units, R)[0], units)


def _factors(R: Array, units: Array) -> Factors:
    lengths = root(jnp.sum(R**2, axis=0))
    R, lengths = once((R[:-1] * divide(1, lengths)[None, :], units * lengths))
    return Factors(R[:, :-1], R[:, -1], lengths[:-1], lengths[-1])


def _repeated(rows: Array, counted: bool) -> tuple[Array, Array]:
    """R for the matrix whose columns are these rows, each over a unit; and those units."""
    G, limits = matmul(rows, rows.T), jnp.finfo(rows.dtype)
    squares = diagonal_of(G)
    R, accurate = _cholesky(G, (DEPENDENT * epsilon(G)) ** 2 * squares)
    # Squares of raw data can leave the range of float32, and that pass then shows nothing.
    in_range = jnp.all(
        (squares > limits.tiny / limits.eps**2) & (squares < limits.max * limits.eps)
    )
    State = tuple[Array, Array, Array]  # R, the units, and the passes that are left

    def again(state: State) -> State:
        R, units, left = state
        sums = jnp.sum(jnp.abs(jnp.where(left == MAX_PASSES, rows, 0)), axis=1)
        ratio = jnp.where(sums != 0, sums, 1)
        R = jnp.where(in_range | (left < MAX_PASSES), R / ratio[None, :], 0)
        R, accurate = _corrected(rows, units * ratio, R)
        return R, units * ratio, jnp.where(accurate, 0, left - 1)

    first = R, jnp.ones_like(squares), jnp.where(accurate & in_range, 0, jnp.int32(MAX_PASSES))
    if counted:
        first = control.varying(first, control.varying_axes(rows))
        return lax.fori_loop(0, MAX_PASSES, lambda _, s: select(s[2] > 0, again(s), s), first)[:2]
    return control.while_loop(lambda state: state[2] > 0, again, first, like=rows)[:2]


def _corrected(rows: Array, units: Array, R: Array) -> tuple[Array, Array]:
    """A better R, and whether it is accurate."""
    # With ones for the dropped pivots, the division leaves what is new of those columns.
    dropped = diagonal_of(R) == 0
    guess = once(R + diagonal_matrix(dropped.astype(R.dtype)))
    rows = triangular.solve(guess, rows * once(1 / units)[:, None], transposed=True)
    G = matmul(rows, rows.T)
    whole = transposed_times(guess**2, diagonal_of(G))
    correction, accurate = _cholesky(G, (DEPENDENT * epsilon(G) / diagonal_of(guess)) ** 2 * whole)
    # A column that the guess took for new has been subtracted from the later ones.
    retracted = jnp.any(((diagonal_of(correction) == 0) & ~dropped)[:-1])
    return matmul(correction, guess), accurate & ~retracted


def _cholesky(G: Array, dependent: Array) -> tuple[Array, Array]:
    """The factor, less the pivots that show a column to be `dependent`, and whether it is accurate.

    The last pivot, which is what the other columns leave of b, need not be.
    """
    eps, squares = epsilon(G), diagonal_of(G)
    floors = jnp.maximum(UNSEEN * eps * squares, dependent)

    def finish(j: Array, rest: Array) -> Array:
        kept = entry(rest, j) > entry(floors, j)
        return rest * jnp.where(kept, lax.rsqrt(jnp.where(kept, entry(rest, j), 1)), 0)

    R = triangular.eliminate(G, finish)
    pivots = diagonal_of(R) ** 2
    doubtful = jnp.where(pivots == 0, floors > dependent, pivots < eps**CLEAR * squares)
    return R, ~jnp.any(doubtful[:-1])


def convex(A: Array, g: Array, floor: float) -> tuple[Array, Array, Array]:
    """R and R⁻ᵀg for RᵀR = A, whose entries are of order 1, and whether its pivots pass `floor`.

    If not, they are those of a positive definite matrix nearby (Gill and Murray, 1974).
    """
    index = jnp.arange(len(A) + 2)

    def finish(j: Array, rest: Array) -> Array:
        beside = jnp.max(jnp.where((index > j) & (index < len(A)), rest**2, 0))
        pivot = jnp.maximum(jnp.maximum(jnp.abs(entry(rest, j)), beside), floor)
        row = jnp.where(index == j, pivot, rest) * lax.rsqrt(pivot)
        return jnp.where(index > len(A), entry(rest, j), row)

    both = triangular.eliminate(jnp.concatenate([A, g[:, None], g[:, None]], axis=1), finish)
    return both[:, :-2], both[:, -2], jnp.all(both[:, -1] > floor)
