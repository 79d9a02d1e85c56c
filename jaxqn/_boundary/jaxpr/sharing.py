"""One trace, and for a large function one compilation, for all the places that call it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxqn._base.pytree import pytree
from jaxqn._boundary.jaxpr.capture import Captured
from jaxqn._boundary.jaxpr.reading import equations

# XLA compiles identical kernels once if it inlines their function late. That keeps a solve from
# being one kernel, which only a function with fewer operations than this would notice.
MANY_OPERATIONS = 200


@pytree
@dataclasses.dataclass(frozen=True)
class Shared:
    """A function of the flat vector."""

    function: Captured

    def __call__(self, x: Array) -> Any:
        return self._call(x)

    @functools.cached_property
    def _call(self) -> Callable[[Array], Any]:
        function = self.function
        early = jax.jit(lambda x: function(x))
        operations = sum(1 for _ in equations(function.program.jaxpr))
        if operations < MANY_OPERATIONS or not hasattr(jax, "Inline"):
            return early
        # XLA does this well only on a CPU.
        late = jax.jit(early, inline=jax.Inline.XLA_LATE)
        return lambda x: lax.platform_dependent(x, cpu=late, default=early)
