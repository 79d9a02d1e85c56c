"""The unknowns by name: for options that mention only some of them, and for reports."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxqn._boundary.layout import Layout, Split, is_array, list_as_array


def by_name(option: str, given: Mapping[Any, Any], node: Any, default: Any) -> Any:
    """A prefix of `node`, with what is `given` for some of its keys or fields, at any depth."""
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda n: n is not node)
    keys = [_key(path[0]) for path, _ in children if path]
    if unknown := [key for key in given if key not in keys]:
        known = f"Its names are {', '.join(map(repr, keys))}." if keys else "Make it a dict."
        raise ValueError(f"{option} names {unknown[0]!r}, which x0 does not have. {known}")
    values = [given.get(key, default) for key in keys]
    values = [
        by_name(option, value, child, default)
        if isinstance(value, Mapping)
        else list_as_array(value)
        if is_array(child)
        else value
        for value, (_, child) in zip(values, children, strict=False)
    ]
    return jax.tree.unflatten(structure, values) if keys else default


def _key(entry: Any) -> Any:
    return next(getattr(entry, name) for name in ("key", "name", "idx") if hasattr(entry, name))


def leaf_names(tree: Any, top: str = "x") -> list[str]:
    """A name for each leaf, such as `peak.height`, or `x[0]` if the top has no names."""

    def name(path: tuple[Any, ...]) -> str:
        keys = [f".{key}" if isinstance(key, str) else f"[{key}]" for key in map(_key, path)]
        text = "".join(keys)
        return text[1:] if text.startswith(".") else top + text

    return [name(path) for path, _ in jax.tree.leaves_with_path(tree)]


def printable(name: str) -> str:
    """The name with its newlines and escape codes spelt out, so that no terminal obeys them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def entry_names(x: Split, layout: Layout) -> list[str]:
    """A name for each entry of the flat vector."""
    names = leaf_names(jax.tree.unflatten(x.structure, [0] * len(x.arrays)))
    return [
        names[position] + (str(list(index)) if index else "") + part
        for position, shape, dtype in zip(
            layout.positions, layout.shapes, layout.dtypes, strict=True
        )
        for part in ((".real", ".imag") if dtype.kind == "c" else ("",))
        for index in np.ndindex(shape)
    ]
