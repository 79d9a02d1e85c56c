"""A method's curvature as a state stores it: arrays by name. The names tell its kind."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax

from jaxqn._api.memory import checksum
from jaxqn._base.protocol import Curvature
from jaxqn._constrained.iterate import Lagrangian
from jaxqn._fit.normal import Normal
from jaxqn._models import CURVATURES
from jaxqn._roots.anderson import Mixing
from jaxqn._roots.krylov import Inexact
from jaxqn._roots.linear import Linear

_KINDS = {
    frozenset(inspect.get_annotations(kind)): kind
    for kind in (*CURVATURES, Linear, Inexact, Mixing, Normal, Lagrangian)
}


def typed(arrays: Mapping[str, Any]) -> Curvature:
    """The curvature that these arrays make."""
    return _KINDS[frozenset(arrays)](**arrays)


def kind_code(arrays: Mapping[str, Any]) -> int:
    """A number for the kind, since some checkpoints keep the arrays without their names."""
    return checksum(" ".join(sorted(arrays)))


def check_match(held: Mapping[str, Any], needed: Mapping[str, Any]) -> None:
    """Refuse a state that a solve cannot use. Methods that learn one kind may share states."""
    if _outline(held) == _outline(needed):
        return
    same_kind = held.keys() == needed.keys()
    cause = "another size of problem or of memory, or a batch" if same_kind else "another method"
    raise ValueError(
        f"state comes from {cause}: it holds {_outline(held)}, and this solve needs "
        f"{_outline(needed)}. Match those, map over a batch with jax.vmap, or start afresh."
    )


def _outline(arrays: Mapping[str, Any]) -> str:
    def shapes(blocks: Any) -> str:
        return "+".join(str(list(block.shape)) for block in jax.tree.leaves(blocks))

    return ", ".join(name + shapes(arrays[name]) for name in sorted(arrays))
