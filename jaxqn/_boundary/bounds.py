"""The options `bounds`, `fixed`, `of` and `l1`, checked and flattened."""

import numbers
from collections.abc import Hashable, Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._base.arrays import filled_like
from jaxqn._boundary.jaxpr.cache import is_traced
from jaxqn._boundary.layout import Layout, Split, broadcasts_to, is_array, list_as_array
from jaxqn._boundary.names import by_name, entry_names
from jaxqn._problem.orthants import Orthants
from jaxqn._problem.region import Box, Unconstrained

_FORM = "bounds must be (lower, upper), each None, a scalar, or a pytree like x0"


def as_region(bounds: Any, x: Split, fixed: Any = None) -> Unconstrained:
    """The region that `bounds` describes, with equal bounds on the entries that are `fixed`."""
    if isinstance(bounds, Mapping):
        bounds = tuple(by_name("bounds", _side_by_name(bounds, i), x.tree, None) for i in (0, 1))
    elif bounds is not None:
        _check_form(bounds, x)
    if fixed is None and (bounds is None or (bounds[0] is None and bounds[1] is None)):
        return Unconstrained()
    layout, (lower, upper) = Layout.of(x), bounds or (None, None)
    if layout.is_complex:
        raise TypeError("bounds and fixed need a real x0. Split it into real and imaginary parts.")

    lower, upper = _per_unknown(lower, -np.inf, x, _FORM), _per_unknown(upper, np.inf, x, _FORM)
    for low, high in zip(lower, upper, strict=True):
        if not is_traced((low, high)) and not np.all(np.asarray(low) <= np.asarray(high)):
            raise ValueError(
                "bounds need lower <= upper, with no NaN, in every entry. The order is "
                "(lower, upper), and None or inf leaves a side open."
            )
    box = Box(*(_flatten(layout, side, layout.unknowns(x)) for side in (lower, upper)))
    if fixed is None:
        return box
    held = _flatten(layout, _as_flags(fixed, x), layout.unknowns(x))
    box = _holding(box, held, _flatten(layout, layout.unknowns(x), layout.unknowns(x)))
    if not is_traced(box) and np.any(outside := np.asarray(box.lower) > np.asarray(box.upper)):
        name = entry_names(x, layout)[int(np.argmax(outside))]
        raise ValueError(f"{name} is fixed at a value outside its bounds. Change one of the two.")
    return box


def as_box(region: Unconstrained, x: Split) -> Box:
    """The same region, with infinite bounds if it had none."""
    if isinstance(region, Box):
        return region
    layout = Layout.of(x)
    return _open_box(layout, layout.unknowns(x))


def with_l1(region: Unconstrained, l1: Any, x: Split) -> Orthants:
    """The region, with the kinks of the `l1` option."""
    layout, form = Layout.of(x), "l1 must be a scalar, or a pytree or prefix like x0"
    if layout.is_complex:
        raise TypeError("l1 needs a real x0. Split it into real and imaginary parts.")
    l1 = by_name("l1", l1, x.tree, None) if isinstance(l1, Mapping) else l1
    weights, box = _per_unknown(l1, 0.0, x, form), as_box(region, x)
    if not all(is_traced(w) or np.all(np.isfinite(w) & (np.asarray(w) >= 0)) for w in weights):
        raise ValueError("l1 must be finite, and at least 0, in every entry.")
    return Orthants(box.lower, box.upper, _flatten(layout, weights, layout.unknowns(x)))


def _side_by_name(bounds: Mapping[Any, Any], side: int) -> dict[Any, Any]:
    def chosen(key: Any, pair: Any) -> Any:
        if isinstance(pair, Mapping):
            return _side_by_name(pair, side)
        is_sequence = isinstance(pair, tuple | list) or (is_array(pair) and pair.ndim)
        if pair is not None and not (is_sequence and len(pair) == 2):
            raise ValueError(f"bounds[{key!r}] must be (lower, upper), but got {pair!r:.80}.")
        return None if pair is None else pair[side]

    return {key: chosen(key, pair) for key, pair in bounds.items()}


def fixed_leaves(fixed: Any, x: Split) -> set[int]:
    """The positions of the leaves that are known to be `fixed` in every entry."""
    flags = zip(Layout.of(x).positions, _as_flags(fixed, x), strict=True)
    return {position for position, held in flags if not is_traced(held) and np.all(held)}


def wanted_entries(of: Any, x: Split) -> np.ndarray:
    """The indices in the flat vector of the entries that the `of` option names."""
    layout, flags = Layout.of(x), _as_flags(of, x, "of")
    if is_traced(flags):
        raise TypeError(
            "of sets the shape of the answer, so it cannot be traced. Use keys or NumPy's booleans."
        )
    parts = [
        np.tile(np.broadcast_to(flag, shape).ravel(), 2 if dtype.kind == "c" else 1)
        for flag, shape, dtype in zip(flags, layout.shapes, layout.dtypes, strict=True)
    ]
    if not (wanted := np.flatnonzero(np.concatenate(parts))).size:
        raise ValueError("of names no entry of x. Leave it out for all of them.")
    return wanted.astype(np.int32)


def _as_flags(chosen: Any, x: Split, option: str = "fixed") -> list[Any]:
    """An option that chooses some entries, as booleans for each floating leaf of x."""
    form = f"{option} must be a list of keys, or booleans as a prefix of x0"
    keys = [chosen] if isinstance(chosen, str) else chosen
    if isinstance(keys, list | tuple | Set) and (
        isinstance(x.tree, Mapping) or all(isinstance(key, str) for key in keys)
    ):
        if not all(isinstance(key, Hashable) and not isinstance(key, bool) for key in keys):
            raise ValueError(f"{form}, but got {chosen!r:.80} for a dict.")
        chosen = dict.fromkeys(keys, True)
    chosen = by_name(option, chosen, x.tree, None) if isinstance(chosen, Mapping) else chosen
    for leaf in jax.tree.leaves(chosen):
        if (leaf if is_array(leaf) else np.asarray(leaf)).dtype != bool:
            raise TypeError(f"{form}, but it holds {leaf!r:.80}.")
    return _per_unknown(chosen, False, x, form)


@jax.jit
def _holding(box: Box, held: jax.Array, start: jax.Array) -> Box:
    """A start outside its bounds gives a box that is not valid. Derivatives follow the start."""
    lower = jnp.where((held != 0) & (start >= box.lower), start, box.lower)
    return Box(lower, jnp.where((held != 0) & (start <= box.upper), start, box.upper))


@jax.jit(static_argnums=0)
def _open_box(layout: Layout, unknowns: list[Any]) -> Box:
    return Box(*(filled_like(layout.flatten(unknowns), side) for side in (-np.inf, np.inf)))


def _check_form(bounds: Any, x: Split) -> None:
    single = jax.tree_util.treedef_is_leaf(x.structure)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2 or (single and _are_pairs(bounds)):
        raise ValueError(
            f"{_FORM}, but got {bounds!r:.80}. For SciPy's list of (min, max) pairs, use "
            "jaxqn.scipy.minimize."
        )
    refuse_pairs(bounds, always=_are_pairs(bounds))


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


def refuse_pairs(bounds: Any, always: bool = False) -> None:
    """Refuse what makes sense as two (min, max) pairs, if as (lower, upper) it fixes an unknown."""

    def is_pair(b: Any) -> bool:
        plain = isinstance(b, tuple | list) and all(isinstance(v, numbers.Real | None) for v in b)
        return plain and len(b) == 2 and (None in b or b[0] < b[1])

    if not all(map(is_pair, bounds)):
        return
    sides = tuple(zip(*bounds, strict=True))
    if always or any(low is not None and low == high for low, high in sides):
        raise ValueError(
            f"bounds={bounds!r} is ambiguous. If it is a (min, max) pair for each unknown, pass "
            f"tuple(zip(*bounds)), which is {sides!r}. If it is (lower, upper), write the numbers "
            "as arrays, or hold an unknown with fixed."
        )


def _per_unknown(option: Any, default: float, x: Split, form: str) -> list[Any]:
    """A prefix of x, such as one side of the bounds, as a value for each floating leaf."""
    layout = Layout.of(x)
    if jax.tree_util.treedef_is_leaf(x.structure):
        option = as_side(option, default)
    values: list[Any] = []

    def spread(value: Any, subtree: Any) -> None:
        values.extend([_as_limit(value, default)] * len(jax.tree.leaves(subtree)))

    try:
        jax.tree.map(spread, option, x.tree, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(f"{form}, but one does not match the structure of x0.") from error
    values = [values[i] for i in layout.positions]
    for value, shape in zip(values, layout.shapes, strict=True):
        if not broadcasts_to(own := np.shape(value), shape):
            raise ValueError(f"{form}, but a value of shape {own} meets a leaf of shape {shape}.")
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
