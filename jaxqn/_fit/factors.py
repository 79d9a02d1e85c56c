"""The one way in which a fit factorises: QR by the normal equations, repeated until it is accurate.

The normal equations square the condition number, and float32 could then not fit a line against
years. But they lose nothing on columns that are far from dependent, and one pass does for most fits.
Otherwise the columns are divided by the factor that was found, which leaves them nearly orthonormal,
and another pass corrects it. This is the repeated Cholesky QR of Fukaya and others (2014).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._base import control, triangular
from jaxqn._base.arrays import diagonal_matrix, diagonal_of, divide, epsilon, matmul, once, transposed_times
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


def factorise(columns: Array, b: Array) -> Factors:
    """The factors of the matrix whose columns are these rows."""
    rows, sums = _scaled(columns, b)
    return _factors(_repeated(rows), sums)


def differentiable(columns: Array, b: Array) -> Factors:
    """`factorise`, with one more pass, which carries the whole derivative."""
    rows, sums = _scaled(columns, b)
    guess = _regular(_repeated(lax.stop_gradient(rows)))
    correction, _ = _pass(triangular.solve(guess, rows, transposed=True), guess)
    return _factors(matmul(correction, guess), sums)


def _scaled(columns: Array, b: Array) -> tuple[Array, Array]:
    """The rows of [A b]ᵀ, over their sums. Squares of raw data leave the range of float32."""
    rows = once(jnp.concatenate([columns, b[None]]))
    sums = jnp.sum(jnp.abs(rows), axis=1)
    return rows * once(divide(1, sums))[:, None], sums


def _factors(R: Array, sums: Array) -> Factors:
    lengths = root(jnp.sum(R**2, axis=0))
    R, lengths = once((R[:-1] * divide(1, lengths)[None, :], sums * lengths))
    return Factors(R[:, :-1], R[:, -1], lengths[:-1], lengths[-1])


def _repeated(rows: Array) -> Array:
    """R for the matrix whose columns are these rows."""
    State = tuple[Array, Array, Array]  # what is left of the rows, R so far, and passes to go

    def again(state: State) -> State:
        rows, guess, left = state
        correction, accurate = _pass(rows, guess)
        left = once(jnp.where(accurate, 0, left - 1))
        correction = once(jnp.where(left > 0, _regular(correction), correction))
        rows = control.when(left > 0, lambda rows: triangular.solve(correction, rows, True), rows)
        return rows, matmul(correction, guess), left

    first = rows, jnp.eye(len(rows), dtype=rows.dtype), jnp.int32(MAX_PASSES)
    return control.while_loop(lambda state: state[2] > 0, again, first, like=rows)[1]


def _regular(R: Array) -> Array:
    """R with ones for its dropped pivots. Division by it leaves what is new of those columns."""
    return R + diagonal_matrix((diagonal_of(R) == 0).astype(R.dtype))


def _pass(rows: Array, guess: Array) -> tuple[Array, Array]:
    """The factor of rows that have been divided by a `guess` at it, and whether it is accurate."""
    G, eps = matmul(rows, rows.T), epsilon(rows)
    squares = diagonal_of(G)
    whole = transposed_times(guess**2, squares)
    dependent = divide(DEPENDENT * eps, diagonal_of(guess)) ** 2 * whole
    floors = once(jnp.maximum(UNSEEN * eps * squares, dependent))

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
