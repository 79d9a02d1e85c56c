"""The solve's own batching rule.

Under JAX's rule for a loop, every problem takes as many turns as the slowest, and each operation
streams the whole batch through memory. That suits an accelerator. A CPU does far better solving
one problem after another in cache.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

Function = Callable[..., Any]


def with_batching_rule(solve: Function) -> Function:
    """`solve`, which `jax.vmap` then runs on the best schedule for the platform."""
    scheduled = jax.custom_batching.custom_vmap(solve)

    @scheduled.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(args)
        mapped = jax.tree.leaves(batched)

        def solve_one(own: list[Array], shared: list[Array]) -> Any:
            sources = iter(shared), iter(own)
            return solve(*jax.tree.unflatten(structure, [next(sources[flag]) for flag in mapped]))

        def solve_all(own: list[Array], shared: list[Array]) -> Any:
            return _schedule(solve_one, own, shared)

        own = [leaf for leaf, flag in zip(leaves, mapped, strict=True) if flag]
        shared = [leaf for leaf, flag in zip(leaves, mapped, strict=True) if not flag]
        # An enclosing vmap needs the rule again.
        out = with_batching_rule(solve_all)(own, shared)
        return out, jax.tree.map(lambda _: True, out)

    return scheduled


def _schedule(solve_one: Function, own: list[Array], shared: list[Array]) -> Any:
    def together(own: list[Array], shared: list[Array]) -> Any:
        return jax.vmap(solve_one, (0, None))(own, shared)

    def in_turn(own: list[Array], shared: list[Array]) -> Any:
        return lax.map(lambda one: solve_one(one, shared), own)

    return lax.platform_dependent(own, shared, cpu=in_turn, default=together)
