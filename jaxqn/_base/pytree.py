"""Dataclasses as pytrees."""

import dataclasses
from typing import Any, TypeVar

import jax

C = TypeVar("C", bound=type)

STATIC = {"static": True}
"""The metadata of a field that belongs to the structure, not to the leaves."""


def pytree(cls: C) -> C:
    """Register a dataclass, with the class itself among its static data.

    `jax.tree_util.register_dataclass` counts two classes with the same fields as one structure,
    so that a cache can give one method the program of another.
    """
    fields = dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata.get("static")]
    dynamic = [field.name for field in fields if field.name not in static]
    keys = [jax.tree_util.GetAttrKey(name) for name in dynamic]

    def flatten(node: Any) -> tuple[list[Any], Any]:
        metadata = cls, *(getattr(node, name) for name in static)
        return [getattr(node, name) for name in dynamic], metadata

    def flatten_with_keys(node: Any) -> tuple[list[Any], Any]:
        children, metadata = flatten(node)
        return list(zip(keys, children, strict=True)), metadata

    def unflatten(metadata: Any, children: Any) -> Any:
        node: Any = object.__new__(cls)
        vars(node).update(zip([*dynamic, *static], [*children, *metadata[1:]], strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def as_dict(node: Any) -> dict[str, Any]:
    """The children of a named tuple or a dataclass, by name."""
    return node._asdict() if hasattr(node, "_asdict") else dict(vars(node))
