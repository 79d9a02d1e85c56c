"""The user's loss, as a function of the core's vectors."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._base.arrays import dot, select
from jaxqn._base.blocks import isfinite
from jaxqn._base.protocol import Point
from jaxqn._boundary.jaxpr.precision import precisely
from jaxqn._boundary.layout import is_array
from jaxqn.optax._parameters import Parameters


class Loss(NamedTuple):
    """`value_fn` on the batch of this call."""

    params: Parameters
    function: Callable[[Any], Array]

    @staticmethod
    def of(params: Parameters, value_fn: Callable[..., Array], extra: Mapping[str, Any]) -> "Loss":
        """Bind the extra arguments that `value_fn` takes. The rest are for others in a chain."""
        if extra:
            names = inspect.signature(value_fn).parameters
            if not any(p.kind is p.VAR_KEYWORD for p in names.values()):
                extra = {name: value for name, value in extra.items() if name in names}
        return Loss(params, lambda tree: value_fn(tree, **extra))

    def evaluate(self, x: Array) -> Point:
        def value(x: Array) -> Array:
            output = self.function(self.params.at(x))
            if not is_array(output) or output.shape:
                raise TypeError(
                    f"value_fn must return the loss alone, as a scalar, but it returned "
                    f"{output!r:.80}. If the loss has auxiliary outputs, pass "
                    "value_fn=lambda params: loss(params)[0]."
                )
            return output

        fun, grad = precisely(jax.value_and_grad(value))(x)
        return Point(x, fun.astype(x.dtype), grad, None)

    def gradient(self, grad: Any, updates: Array) -> Array:
        """The caller's `grad=` as a vector. Without it, the loss is evaluated."""
        params = self.params
        if grad is None:
            return self.evaluate(params.x).grad
        flat = params.flatten(params.visible(grad))
        if not params.layout.is_complex:
            return flat
        # optax wants complex updates conjugated, but its loops pass `grad=` either way.
        other = params.conjugate(flat)
        return select(dot(other, updates) > dot(flat, updates), other, flat)


def all_finite(*arrays: Array) -> Array:
    """Whether there is no NaN or infinity."""
    return functools.reduce(jnp.logical_and, (isfinite(a).all() for a in arrays))
