"""What a function may hold that cannot pass through a custom batching rule: checks, refs, axes."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.experimental import checkify
from jax.sharding import get_abstract_mesh

from jaxqn._base.protocol import Algorithm
from jaxqn._boundary.batching import with_batching_rule
from jaxqn._boundary.jaxpr.cache import jit_of_leaves
from jaxqn._boundary.jaxpr.capture import programs
from jaxqn._boundary.jaxpr.precision import precisely
from jaxqn._boundary.jaxpr.reading import has_checks, has_refs, may_fail, named_axes
from jaxqn._boundary.jaxpr.remesh import on_mesh_of


def scheduled(solve: Callable[..., Any], *args: Any) -> Any:
    """`solve(*args)` under the batching rule. A failed `checkify.check` comes out as a value."""
    (leaves, structure), functions = jax.tree.flatten(args), programs(args)
    solve = jit_of_leaves(solve, structure)  # all the schedules of a batch share one trace
    if axes := set().union(*map(named_axes, functions)) - set(get_abstract_mesh().manual_axes):
        raise ValueError(
            f"The function uses the vmap axis {axes.pop()!r}, but the problems of a batch are "
            "solved apart. For a shared x, solve one problem whose function maps over the data."
        )
    schedule = precisely if any(map(has_refs, functions)) else with_batching_rule
    if not any(map(has_checks, functions)):
        return schedule(solve)(*leaves)
    error, out = schedule(checkify.checkify(solve))(*leaves)
    checkify.check_error(error)
    return out


def expose(algorithm: Algorithm, *points: Array) -> None:
    """Evaluate f for nothing. That is dead code, unless `checkify` adds its automatic checks."""
    functions = programs(algorithm)
    if any(map(may_fail, functions)) and not any(f.effects for f in functions):
        with on_mesh_of((algorithm, points)):
            for x in points:
                precisely(algorithm.evaluate)(x)
