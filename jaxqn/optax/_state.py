"""What a checkpoint holds. Every later release must load it, so no field may change.

They are named tuples because `optax.tree.get` finds nothing else, and that function needs
`count`, `value` and `grad` to occur at most once.

A vector is the flattened parameters or, for L-BFGS on a mesh, a tuple with a block for each leaf.
"""

from typing import Any, NamedTuple

from jax import Array


class OptimizerState(NamedTuple):
    """The state of every transformation in `jaxqn.optax`."""

    count: Array  # type: ignore[assignment]  # calls of `update`; the name is optax's
    fresh: Array  # the model has had no pair since its restart
    curvature: dict[str, Any]  # the model's arrays
    step: Any  # a `SearchState`, a `LookbackState`, or the state of an optax line search


class SearchState(NamedTuple):
    """Where the last line search ended."""

    value: Array  # infinite before the first step, which tells optax to evaluate the loss
    grad: Any  # shaped like the parameters, as `jax.grad` gives it
    learning_rate: Array  # the accepted α, or 0
    num_linesearch_steps: Array  # evaluations of the loss
    decrease: Array  # of the loss
    length: Array  # of the step, relative to the size of the parameters


class LookbackState(NamedTuple):
    """The last call, from which the next one forms its pair when there is no line search."""

    x: Array  # the parameters
    g: Array  # the incoming updates
    gHg: Array  # 0 if there is no call to look back on
    s: Array  # the change in x that led there
    y: Array  # ... and in g
    asymmetry: Array  # of recent pairs, from 0 to 1; 1 before it has been measured


# Pickles name the public module, so that this file is free to move.
for _state in (OptimizerState, SearchState, LookbackState):
    _state.__module__ = "jaxqn.optax"
