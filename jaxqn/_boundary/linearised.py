"""A residual with its Jacobian, which is computed again with care if it holds NaN."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqn._base import control
from jaxqn._base.protocol import Point
from jaxqn._base.pytree import pytree
from jaxqn._boundary.jaxpr.capture import Captured
from jaxqn._boundary.jaxpr.sharing import shared
from jaxqn._boundary.jaxpr.zeros import with_strong_zeros


@pytree
@dataclasses.dataclass(frozen=True)
class Linearised:
    """From x to a `Point` with the residual in `fun`, and Jᵀ in `grad`; or a cost likewise."""

    function: Captured

    def __call__(self, x: Array) -> Point:
        """The form that has derivatives."""
        return self._mended(
            x, lambda now, f, x, rows: control.cond(now, lambda: f(x), lambda: rows)
        )

    @functools.cached_property
    def in_loops(self) -> Callable[[Array], Point]:
        """The form for a solve, whose second Jacobian a batch can skip."""
        return shared(lambda x: self._mended(x, control.rarely), self.function)

    def _mended(self, x: Array, choose: Callable[..., Array]) -> Point:
        point = self.function(x)
        if self.function.program.jaxpr.effects:  # which must not happen twice
            return point
        careful = self.function.changed(with_strong_zeros)
        by_column = jnp.sum(point.grad, axis=-1)  # which a kernel adds faster than all in one
        spoilt = jnp.isnan(jnp.sum(by_column)) & jnp.isfinite(jnp.sum(point.fun))
        return point._replace(grad=choose(spoilt, lambda x: careful(x).grad, x, point.grad))
