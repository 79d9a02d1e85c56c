"""JAX's control flow, for a solve that may be one of many in a `shard_map`.

There a type says over which mesh axes its value varies. Branches and turns must agree on that, and
a constant such as a status varies over none. Anywhere else, these are the functions of `lax`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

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
    if varying_axes(holds):
        return switch(holds.astype(jnp.int32), [if_false, if_true])
    return lax.cond(holds, if_true, if_false)


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch`."""
    if not varying_axes(index):
        return lax.switch(index, branches)
    # JAX cannot batch a branch that varies more than what it reads, so each is a loop of one turn.
    branches = [jax.jit(lambda branch=branch: branch()) for branch in branches]
    out = jax.tree.map(jnp.zeros_like, jax.eval_shape(branches[0]))
    for i, branch in enumerate(branches):
        out = when(index == i, lambda _, branch=branch: branch(), out)  # type: ignore[misc]
    return out


def when(now: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `now`, as a loop of one turn.

    Unlike a `cond`, it works in place, and a batch skips it unless one of its problems needs it.
    """

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.bool_(False), change(carry[1])

    return while_loop(lambda carry: carry[0], turn, (now, value), like=now)[1]
