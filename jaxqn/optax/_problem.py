"""Between the pytrees of one call of `update` and the core's flat vectors."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxqn._base.arrays import dot
from jaxqn._base.protocol import Point
from jaxqn._boundary.layout import Layout, Split, is_array


class Parameters:
    """The parameters, and the conversions of trees like them."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree
        self._split = Split.of(tree)
        self.layout = Layout.of(self._split)

    @functools.cached_property
    def x(self) -> Array:
        return self.flatten(self.tree)

    @property
    def is_masked(self) -> bool:
        """Whether `optax.masked` or `optax.partition` has hidden some of the parameters."""
        return any(map(_is_hidden, jax.tree.leaves(self.tree, is_leaf=_is_hidden)))

    def visible(self, tree: Any) -> Any:
        """`tree` with the same leaves hidden. optax masks the updates, but not `grad=`."""
        return jax.tree.map(
            lambda own, leaf: own if _is_hidden(own) else leaf, self.tree, tree, is_leaf=_is_hidden
        )

    def flatten(self, tree: Any) -> Array:
        leaves = self._split.structure.flatten_up_to(tree)
        return self.layout.flatten([leaves[i] for i in self.layout.positions])

    def unflatten(self, flat: Array) -> Any:
        """A tree like the parameters, with zeros for their integer arrays."""
        zeros = [jnp.zeros_like(leaf) if is_array(leaf) else None for leaf in self._split.arrays]
        blank = Split(zeros, self._split.structure, (None,) * len(zeros))
        return self.layout.fill(blank, self.layout.unflatten(flat)).tree

    def conjugate(self, flat: Array) -> Array:
        """Between what `jax.grad` gives and the direction of steepest ascent."""
        if not self.layout.is_complex:
            return flat
        return self.layout.flatten([jnp.conj(leaf) for leaf in self.layout.unflatten(flat)])

    def moved(self, step: Array) -> Array:
        """Where `optax.apply_updates` will put x, which rounds the step before it adds it."""
        return self.layout.round(self.x + self.layout.round(step))

    def at(self, x: Array) -> Any:
        """The parameters with the values in x."""
        return self.layout.fill(self._split, self.layout.unflatten(x)).tree


def _is_hidden(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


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

        fun, grad = jax.value_and_grad(value)(x)
        return Point(x, fun.astype(x.dtype), grad, None)

    def gradient(self, grad: Any, updates: Array) -> Array:
        """The caller's `grad=` as a flat vector. Without it, the loss is evaluated."""
        params = self.params
        if grad is None:
            return self.evaluate(params.x).grad
        flat = params.flatten(params.visible(grad))
        if not params.layout.is_complex:
            return flat
        # optax wants complex updates conjugated, but its loops pass `grad=` either way.
        other = params.conjugate(flat)
        return lax.select(dot(other, updates) > dot(flat, updates), other, flat)


def all_finite(*arrays: Array) -> Array:
    """Whether there is no NaN or infinity."""
    return functools.reduce(jnp.logical_and, (jnp.all(jnp.isfinite(a)) for a in arrays))
