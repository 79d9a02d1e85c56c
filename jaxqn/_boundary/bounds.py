"""The `bounds` option, checked and flattened."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._base.arrays import filled_like
from jaxqn._boundary.layout import Layout, Split, broadcasts_to, is_array, list_as_array
from jaxqn._minimise.box import Box, Unconstrained

_FORM = "bounds must be (lower, upper), each None, a scalar, or a pytree like x0"


def as_region(bounds: Any, x: Split) -> Unconstrained:
    """The region that `bounds` describes."""
    if bounds is None:
        return Unconstrained()
    single = jax.tree_util.treedef_is_leaf(x.structure)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2 or (single and _are_pairs(bounds)):
        raise ValueError(
            f"{_FORM}, but got {bounds!r:.80}. For SciPy's list of (min, max) pairs, use "
            "jaxqn.scipy.minimize."
        )
    if bounds[0] is None and bounds[1] is None:
        return Unconstrained()
    layout = Layout.of(x)
    if layout.is_complex:
        raise TypeError("bounds need a real x0. Split it into real and imaginary parts.")

    lower, upper = _per_unknown(bounds[0], -np.inf, x), _per_unknown(bounds[1], np.inf, x)
    for low, high in zip(lower, upper, strict=True):
        traced = isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer)
        if not traced and not np.all(np.asarray(low) <= np.asarray(high)):
            raise ValueError(
                "bounds need lower <= upper, with no NaN, in every entry. The order is "
                "(lower, upper), and None or inf leaves a side open."
            )
    return Box(*(_flatten(layout, side, layout.unknowns(x)) for side in (lower, upper)))


def as_side(bound: Any, open_side: float) -> Any:
    """One side of the bounds on an array. A sequence becomes an array, in NumPy unless traced."""
    if isinstance(bound, np.ndarray) and bound.dtype == object:
        bound = bound.tolist()
    if not isinstance(bound, tuple | list):
        return _as_limit(bound, open_side)
    entries = [as_side(entry, open_side) for entry in bound]
    xp: Any = jnp if any(isinstance(entry, jax.core.Tracer) for entry in entries) else np
    # An entry often comes as an array of one element, from a slice or a reduction.
    boxed = [is_array(entry) and np.shape(entry) == (1,) for entry in bound]
    try:
        with jax.numpy_dtype_promotion("standard"):
            return xp.asarray([e[0] if b else e for e, b in zip(entries, boxed, strict=True)])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{_FORM}, but one side is {bound!r:.80}.") from error


def _as_limit(value: Any, open_side: float) -> Any:
    """A Python integer may be too large for any integer dtype."""
    if value is None:
        return open_side
    return float(value) if isinstance(value, int) else list_as_array(value)


def _are_pairs(bounds: Any) -> bool:
    """For two unknowns, SciPy's form would otherwise be silently misread."""
    return isinstance(bounds, list) and all(isinstance(b, tuple) and len(b) == 2 for b in bounds)


def _per_unknown(bound: Any, open_side: float, x: Split) -> list[Any]:
    """One side of the bounds, as a value for each floating leaf of x."""
    layout = Layout.of(x)
    if jax.tree_util.treedef_is_leaf(x.structure):
        bound = as_side(bound, open_side)
    values: list[Any] = []

    def spread(value: Any, subtree: Any) -> None:
        values.extend([_as_limit(value, open_side)] * len(jax.tree.leaves(subtree)))

    try:
        jax.tree.map(spread, bound, x.tree, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(f"{_FORM}, but one side does not match the structure of x0.") from error
    values = [values[i] for i in layout.positions]
    for value, shape in zip(values, layout.shapes, strict=True):
        own = np.shape(value)
        if not broadcasts_to(own, shape):
            raise ValueError(f"{_FORM}, but a bound of shape {own} meets a leaf of shape {shape}.")
    return values


@jax.jit(static_argnums=0)
def _flatten(layout: Layout, values: list[Any], unknowns: list[Any]) -> jax.Array:
    # Rounding a bound to its leaf's dtype lets the leaf sit exactly on it.
    return layout.flatten(
        [
            filled_like(leaf, jnp.broadcast_to(jnp.asarray(value, dtype), jnp.shape(leaf)))
            for value, leaf, dtype in zip(values, unknowns, layout.dtypes, strict=True)
        ]
    )
