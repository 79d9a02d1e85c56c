"""The start, as people type it: which of its leaves are unknowns."""

import dataclasses
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._boundary.bounds import fixed_leaves
from jaxqn._boundary.layout import Split, is_array, is_floating, is_integer, list_as_array


def as_start(x0: Any, fixed: Any = None) -> Split:
    """Check x0, and make unknowns of its whole numbers, but for those that are `fixed`."""
    x0 = list_as_array(x0)
    leaves, structure = jax.tree.flatten(x0)
    if any(map(is_floating, leaves)):
        whole = list(_whole_numbers(x0, typed=True))
    else:
        whole = list(map(is_integer, leaves))

    def with_floats(chosen: list[bool]) -> list[Any]:
        return [jnp.asarray(1.0 * v) if c else v for v, c in zip(leaves, chosen, strict=True)]

    if fixed is not None and any(whole):
        held = fixed_leaves(fixed, Split.of(jax.tree.unflatten(structure, with_floats(whole))))
        moving = [is_whole and i not in held for i, is_whole in enumerate(whole)]
        whole = moving if any(map(is_floating, with_floats(moving))) else whole
    leaves = with_floats(whole)
    if not any(is_floating(leaf) and np.size(leaf) for leaf in leaves):
        raise (ValueError if is_array(x0) or not leaves else TypeError)(
            f"x0 is empty or holds no numbers: got {x0!r:.80}. Pass a number, a non-empty array, "
            "or a pytree with floating-point arrays among its leaves."
        )
    return Split.of(jax.tree.unflatten(structure, leaves))


def _whole_numbers(node: Any, typed: bool) -> Iterator[bool]:
    """For each leaf, whether it is a whole number in a place where one is `typed` for a float."""
    if jax.tree_util.all_leaves([node]):
        yield typed and _is_whole(node)
        return
    annotations = {
        name: str(annotation)
        for cls in reversed(type(node).__mro__)
        for name, annotation in inspect.get_annotations(cls).items()
    }
    plain = isinstance(node, Mapping | list | tuple) and not dataclasses.is_dataclass(node)
    for (key,), child in jax.tree.leaves_with_path(node, is_leaf=lambda n: n is not node):
        annotation = annotations.get(getattr(key, "name", ""))
        floating = typed and plain if annotation is None else "float" in annotation.lower()
        yield from _whole_numbers(child, floating)


def _is_whole(leaf: Any) -> bool:
    """A Python integer, also once `jit` has traced it, or a NumPy one, as from `counts.max()`."""
    if isinstance(leaf, jax.Array):
        return is_integer(leaf) and leaf.shape == () and jax.typeof(leaf).weak_type
    return isinstance(leaf, int | np.integer) and not isinstance(leaf, bool)
