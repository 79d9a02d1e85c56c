"""The `init` and `update` that all the transformations share."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jaxqn._api.options import check_dense_size
from jaxqn._base.pytree import as_dict
from jaxqn._models.base import Model
from jaxqn._search.line import LineSearch
from jaxqn.optax import _lookback, _searching
from jaxqn.optax._curvature import Estimate
from jaxqn.optax._problem import Loss, Parameters
from jaxqn.optax._searching import Search
from jaxqn.optax._state import OptimizerState

# Gives the model for a stored curvature, or for None before there is one.
ModelFor = Callable[[Mapping[str, Array] | None], Model]


def transformation(
    model_for: ModelFor,
    learning_rate: optax.ScalarOrSchedule | None,
    resize: bool,
    linesearch: Search | None,
    dense_limit: int | None = None,
    *,
    descend: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """The transformation of g into a step along -learning_rate·Hg or, unless `descend`, into Hg."""
    if not isinstance(linesearch, LineSearch | optax.GradientTransformation | None):
        raise TypeError(
            f"linesearch must come from jaxqn.line_search or optax, or be None, but got "
            f"{linesearch!r:.80}. For example: linesearch=jaxqn.line_search.zoom()."
        )

    def init(params: Any) -> OptimizerState:
        view, model = Parameters(params), model_for(None)
        count, fresh = jnp.int32(0), jnp.bool_(True)
        if not view.layout.size:  # an empty group of `optax.partition`
            return OptimizerState(count, fresh, {}, None)
        if model.dense:
            check_dense_size(view.layout, dense_limit, "jaxqn.optax.lbfgs")
        # A model may use one array twice, but a buffer cannot be donated twice.
        curvature = {name: jnp.copy(a) for name, a in as_dict(model.init(view.x, None)).items()}
        step = _lookback.blank(view.x) if linesearch is None else _searching.blank(linesearch, view)
        return OptimizerState(count, fresh, curvature, step)

    def update(
        updates: Any,
        state: OptimizerState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Array] | None = None,
        **extra_args: Any,
    ) -> tuple[Any, OptimizerState]:
        count = optax.safe_increment(state.count)
        if not state.curvature:
            return updates, state._replace(count=count)
        if params is None:
            raise ValueError(
                "A quasi-Newton method needs the parameters. Call update(grads, state, params)."
            )
        view = Parameters(params)
        x, g = view.x, view.flatten(updates)
        H = Estimate.load(model_for(state.curvature), state, x, resize)
        loss = None if value_fn is None else Loss.of(view, value_fn, extra_args)
        scheduled = learning_rate(state.count) if callable(learning_rate) else learning_rate
        rate = jnp.asarray(1 if scheduled is None else scheduled, x.dtype)

        if linesearch is None:
            # Under a mask, value_fn is likely to want parameters that are hidden from here.
            loss = None if view.is_masked else loss
            Hg, H, last = _lookback.precondition(H, state.step, x, g, loss, grad)
            step = _lookback.restrained(-rate * Hg, last) if descend else Hg
        elif loss is None:
            raise TypeError(
                "The line search needs the loss: call update(grad, state, params, value=value, "
                "grad=grad, value_fn=loss). Where that is not possible, as in Flax's TrainState, "
                "make the optimiser with linesearch=None and a learning_rate."
            )
        else:
            step, H, last = _searching.advance(linesearch, H, state, loss, g, rate, value, grad)
        return view.unflatten(step), OptimizerState(count, H.fresh, as_dict(H.curvature), last)

    return optax.GradientTransformationExtraArgs(init, update)
