"""JAX's control flow, for a solve that may be one of many in a `shard_map`.

There a type says over which mesh axes its value varies. Branches and turns must agree on that, and
a constant such as a status varies over none. Anywhere else, these are the functions of `lax`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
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


def _like(model: Any, function: Callable[..., T]) -> Callable[..., T]:
    axes = varying_axes(model)
    return lambda *args: varying(function(*args), axes)


def cond(holds: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`."""
    return lax.cond(holds, _like(holds, if_true), _like(holds, if_false))


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch`."""
    return lax.switch(index, [_like(index, branch) for branch in branches])


def while_loop(going: Callable[[T], Array], turn: Callable[[T], T], first: T, like: Any) -> T:
    """`lax.while_loop`, whose carry varies as `like` does."""
    return lax.while_loop(going, _like(like, turn), varying(first, varying_axes(like)))
