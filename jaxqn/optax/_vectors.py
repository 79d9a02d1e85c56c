"""The vectors of a state. One in blocks is stored as a tuple, which every library can save."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._base.blocks import Blocks, blockwise
from jaxqn.optax._placement import typed_like
from jaxqn.optax._state import LookbackState, OptimizerState

_OF_CURVATURE = ("S", "Y", "initial")
_OF_LOOKBACK = ("x", "g", "s", "y")


def map_vectors(
    function: Callable[..., Any], state: OptimizerState, *others: OptimizerState
) -> OptimizerState:
    """Apply `function` to each vector or stack of vectors, and to its like in the `others`."""
    states, curvature, step = (state, *others), dict(state.curvature), state.step
    for name in _OF_CURVATURE if "S" in curvature else ():
        curvature[name] = function(*(s.curvature[name] for s in states))
    if isinstance(step, LookbackState):
        new = {name: function(*(getattr(s.step, name) for s in states)) for name in _OF_LOOKBACK}
        step = step._replace(**new)
    return OptimizerState(state.count, state.fresh, curvature, step)


def is_in_blocks(state: OptimizerState) -> bool:
    return isinstance(state.curvature.get("S"), tuple | list)


def stored(state: OptimizerState) -> OptimizerState:
    """The state as the user holds it."""
    return map_vectors(lambda v: v.parts if isinstance(v, Blocks) else v, state)


def loaded(state: OptimizerState, x: Array) -> OptimizerState:
    """The inverse of `stored`, sharded like x even if its file kept no sharding."""

    def vector(v: Any) -> Array:
        v = jax.tree.map(jnp.asarray, v)
        return blockwise(typed_like)(Blocks.of(v) if isinstance(x, Blocks) else v, x)

    return map_vectors(vector, state)
