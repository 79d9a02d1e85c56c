"""Let `jax.export` serialise a function that takes or returns a state or a result."""

import json
from collections.abc import Callable
from typing import Any

import jax

from jaxqn._api.constrained import ConstrainedResult, Multipliers
from jaxqn._api.least_squares import Fit
from jaxqn._api.profile import Profile
from jaxqn._api.result import History, Result
from jaxqn._api.state import QNState
from jaxqn._boundary.layout import Split
from jaxqn._models.limited import LimitedInverseHessian


def register(*others: type) -> None:
    """The names and the encoding are stored in exported programs, so they cannot change."""
    for cls in (QNState, Result, Fit, ConstrainedResult, History, LimitedInverseHessian, *others):
        _register(cls, lambda _: b"", lambda _, cls=cls: (cls,))
    for cls in (Multipliers, Profile):
        jax.export.register_namedtuple_serialization(cls, serialized_name=f"jaxqn.{cls.__name__}")
    _register(Split, _dump_split, _load_split)


def _register(cls: type, dump: Callable[[Any], bytes], load: Callable[..., Any]) -> None:
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxqn.{cls.__name__}",
        serialize_auxdata=dump,
        deserialize_auxdata=load,
    )


def _dump_split(metadata: tuple[Any, ...]) -> bytes:
    _, structure, static = metadata
    skeleton = jax.tree.unflatten(structure, [0] * len(static))
    return json.dumps(_encoded((skeleton, static))).encode()


def _load_split(stored: bytes) -> tuple[Any, ...]:
    skeleton, static = _decoded(json.loads(stored))
    return Split, jax.tree.structure(skeleton), static


def _encoded(value: Any) -> Any:
    """As JSON, with the kind of each container. Unlike a pickle, that runs no code as it loads."""
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) not in (dict, list, tuple):
        raise TypeError(
            f"jax.export can serialise a result whose x and aux are made of dicts, lists and "
            f"tuples, but one holds a {type(value).__name__}. Return the fields that you need, "
            "such as (result.x, result.status)."
        )
    return [type(value).__name__, *map(_encoded, value.items() if type(value) is dict else value)]


def _decoded(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, *items = value
    return {"dict": dict, "list": list, "tuple": tuple}[kind](map(_decoded, items))
