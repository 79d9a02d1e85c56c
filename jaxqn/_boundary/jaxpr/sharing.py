"""One trace, and for a large function one compilation, for all the places that call it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxqn._base.pytree import pytree
from jaxqn._boundary.jaxpr.capture import Captured
from jaxqn._boundary.jaxpr.reading import equations

T = TypeVar("T")

# XLA compiles identical kernels once if it inlines their function late. From this many operations,
# that is worth the fusions which it loses. A solve that is one kernel inlines early regardless.
MANY_OPERATIONS = 200
LATE = jax.Inline.XLA_LATE if hasattr(jax, "Inline") else None


@pytree
@dataclasses.dataclass(frozen=True)
class Shared:
    """A function of the flat vector."""

    function: Captured

    def __call__(self, x: Array) -> Any:
        return self._call(x)

    @functools.cached_property
    def _call(self) -> Callable[[Array], Any]:
        return shared(self.function, self.function)


def shared(call: Callable[[Array], T], function: Captured) -> Callable[[Array], T]:
    """`call`, whose work is that of `function`, as one function of the program."""
    early = jax.jit(lambda x: call(x))
    operations = sum(1 for _ in equations(function.program.jaxpr))
    if operations < MANY_OPERATIONS or LATE is None:
        return early
    # XLA does this well only on a CPU.
    late = jax.jit(early, inline=LATE)
    return lambda x: lax.platform_dependent(x, cpu=late, default=early)
