"""JAX's control flow, for a solve that may be one of many in a `shard_map`.

There a type says over which mesh axes its value varies. Branches and turns must agree on that, and
a constant such as a status varies over none. Anywhere else, these are the functions of `lax`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

S = TypeVar("S")
T = TypeVar("T")


def varying_axes(tree: Any) -> frozenset[str]:
    """The manual mesh axes over which any traced leaf may differ."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def varying(tree: T, axes: frozenset[str]) -> T:
    """The same arrays, typed to vary over these axes at least."""

    def cast(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(sorted(missing)), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def while_loop(going: Callable[[T], Array], turn: Callable[[T], T], first: T, like: Any) -> T:
    """`lax.while_loop`, whose carry varies as `like` does."""
    axes = varying_axes(like)
    return lax.while_loop(going, lambda carry: varying(turn(carry), axes), varying(first, axes))


def cond(holds: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`."""
    if not varying_axes(holds):
        return lax.cond(holds, if_true, if_false)
    # JAX cannot batch a branch that varies more than what it reads, so it is a loop of one turn.
    return when(holds, lambda _: if_true(), if_false())


def when(now: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `now`, as a loop of one turn.

    Unlike a `cond`, it works in place, and a batch skips it unless one of its problems needs it.
    """

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.bool_(False), change(carry[1])

    return while_loop(lambda carry: carry[0], turn, (now, value), like=now)[1]


def rarely(now: Array, function: Callable[[S], T], given: S, otherwise: T) -> T:
    """`function(given)` if `now`, and `otherwise` if not. As with `when`, a batch can skip it."""

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        # XLA moves whatever does not depend on the carry out of the loop, where it always runs.
        tied = jax.tree.map(lambda a: jnp.where(carry[0], a, jnp.zeros_like(a)), given)
        return jnp.bool_(False), function(tied)

    return while_loop(lambda carry: carry[0], turn, (now, otherwise), like=(now, given))[1]
