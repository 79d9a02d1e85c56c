"""Let `checkify` see a function that runs inside the batching rule, which it cannot enter."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.experimental import checkify

from jaxqn._base.protocol import Algorithm
from jaxqn._boundary.batching import with_batching_rule
from jaxqn._boundary.jaxpr.cache import jit_of_leaves
from jaxqn._boundary.jaxpr.capture import programs
from jaxqn._boundary.jaxpr.reading import holds


def scheduled(solve: Callable[..., Any], *args: Any) -> Any:
    """`solve(*args)` under the batching rule. A failed `checkify.check` comes out as a value."""
    leaves, structure = jax.tree.flatten(args)
    solve = jit_of_leaves(solve, structure)  # all the schedules of a batch share one trace
    if not any(holds(program, "check") for program in programs(args)):
        return with_batching_rule(solve)(*leaves)
    error, out = with_batching_rule(checkify.checkify(solve))(*leaves)
    checkify.check_error(error)
    return out


def expose(algorithm: Algorithm, *points: Array) -> None:
    """Evaluate f for nothing. That is dead code, unless `checkify` adds its automatic checks."""
    if not any(program.effects for program in programs(algorithm)):
        for x in points:
            algorithm.evaluate(x)
