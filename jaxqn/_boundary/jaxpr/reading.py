"""What a jaxpr holds, and whether two of them compute the same."""

import re
import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

# These primitives carry derivative rules as closures, which are new in every trace.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
# The name of a cached solve. It is made anew whenever what it computes changes.
CACHED = "jaxqn_cached"
# These can fail on finite input: by an index, or outside their domain.
_PARTIAL = re.compile(
    r"gather|scatter.*|dynamic_(update_)?slice|div|rem|pow|r?sqrt|log(1p)?|a(sin|cos|cosh|tanh)"
    r"|erf_inv|lgamma|cholesky|triangular_solve"
)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def _uses(jaxpr: Jaxpr, primitive: str) -> list[JaxprEqn]:
    return [eqn for eqn in equations(jaxpr) if eqn.primitive.name == primitive]


def calls_back(jaxpr: Jaxpr) -> bool:
    """Whether it calls Python as it runs."""
    return any("callback" in eqn.params for eqn in equations(jaxpr))


def has_checks(jaxpr: Jaxpr) -> bool:
    """Whether it holds a `checkify.check`. A `debug_check` is optional, and does not count."""
    return any(not eqn.params["debug"] for eqn in _uses(jaxpr, "check"))


def may_fail(jaxpr: Jaxpr) -> bool:
    """Whether it holds an operation that is not defined for every finite input."""
    return any(_PARTIAL.fullmatch(eqn.primitive.name) for eqn in equations(jaxpr))


def is_reverse_only(jaxpr: Jaxpr) -> bool:
    """Whether it holds the tangent of a `custom_vjp`, which can be transposed but not evaluated."""
    return bool(_uses(jaxpr, "custom_lin"))


def has_refs(jaxpr: Jaxpr) -> bool:
    """Whether it reads or makes a `jax.Ref`."""
    return any(isinstance(v.aval, jax.ref.AbstractRef) for e in equations(jaxpr) for v in e.invars)


def named_axes(jaxpr: Jaxpr) -> set[Hashable]:
    """The axes of an enclosing `vmap`, `pmap` or `shard_map` that it uses."""
    return {e.name for e in jaxpr.effects if type(e).__name__ == "NamedAxisEffect"}  # type: ignore[attr-defined]


def signature(jaxpr: Jaxpr) -> Hashable:
    """A key that two jaxprs share only if they give the same values. Derivatives may differ."""
    numbers: dict[Var, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _Contents(atom.val)
        return numbers.setdefault(atom, len(numbers))

    def describe(eqn: JaxprEqn) -> Hashable:
        params = eqn.params
        if eqn.primitive.name in _CUSTOM_DERIVATIVES:
            params = {"call_jaxpr": params["call_jaxpr"]}
        elif str(params.get("name")).startswith(CACHED) and "jaxpr" in params:
            params = {**params, "jaxpr": _Identity(params["jaxpr"])}
        atoms = tuple(map(name, [*eqn.invars, *eqn.outvars]))
        return eqn.primitive, eqn.ctx, _parameter(params), atoms

    inputs = tuple(
        (name(variable), variable.aval) for variable in [*jaxpr.constvars, *jaxpr.invars]
    )
    return inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _parameter(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr):
        return signature(value.jaxpr), _parameter(value.consts)
    if isinstance(value, Jaxpr):
        return signature(value)
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if isinstance(value, dict):
        return tuple((key, _parameter(entry)) for key, entry in value.items())
    if isinstance(value, np.ndarray):
        return _Contents(value)
    if isinstance(value, jax.Array):
        return _Identity(value)
    try:
        hash(value)
    except TypeError:  # so it may have changed, and nothing can tell
        return object()
    return type(value), value


class _Contents:
    """A NumPy constant. A jaxpr refers to its buffer, which the user may refill at any time."""

    def __init__(self, value: Any) -> None:
        self.value = np.asarray(value)
        self.traced = self.value.tobytes()

    def __hash__(self) -> int:
        return zlib.crc32(self.traced)

    def __eq__(self, other: object) -> bool:
        # A program is compiled again for each batch size, from what its buffer then holds.
        return isinstance(other, _Contents) and (
            self.traced == other.traced == self.value.tobytes() == other.value.tobytes()
        )


class _Identity:
    """An immutable array or program. Keeping it alive keeps its identity from being reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
