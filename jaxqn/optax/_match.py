"""Refuse a state that was made for other parameters, or by another optimiser."""

from typing import Any

import jax

from jaxqn._api import curvature
from jaxqn._base.pytree import as_dict
from jaxqn._models.base import Model
from jaxqn._search.line import LineSearch
from jaxqn.optax._parameters import Parameters
from jaxqn.optax._searching import Search
from jaxqn.optax._state import LookbackState, OptimizerState, SearchState

_REMEDY = "Make the state with this optimiser's init, from the parameters that update is given."


def check_empty(updates: Any, params: Any) -> None:
    """For a state that was made for no parameters."""
    if size := Parameters(params).layout.size or Parameters(updates).layout.size:
        raise ValueError(
            f"state was made for no floating-point parameters, but update got {size}. {_REMEDY}"
        )


def check(
    state: OptimizerState, params: Parameters, model: Model, linesearch: Search | None
) -> None:
    """For any other state."""
    if not params.layout.size:
        raise ValueError(f"state was made for parameters, but update got none. {_REMEDY}")
    needed = as_dict(jax.eval_shape(lambda x: model.init(x, None), params.x))
    curvature.check_match(state.curvature, needed)

    own = isinstance(state.step, LookbackState), isinstance(state.step, SearchState)
    if own != (linesearch is None, isinstance(linesearch, LineSearch)):
        raise ValueError(f"state comes from an optimiser with another linesearch. {_REMEDY}")
    if isinstance(state.step, SearchState):
        held, given = Parameters(state.step.grad).layout.shapes, params.layout.shapes
        if held != given:
            raise ValueError(
                f"state was made for parameters of the shapes {held}, but update got {given}. "
                f"{_REMEDY}"
            )
