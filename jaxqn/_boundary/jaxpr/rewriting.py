"""Replace operations in a jaxpr by functions of our own."""

import functools
import operator
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

# A function of an equation's inputs, and its static options.
Replacement = tuple[Callable[..., Any], *tuple[Hashable, ...]]


def types_of(eqn: JaxprEqn) -> list[Any]:
    """Those of its inputs, and then of its outputs."""
    return [atom.aval for atom in (*eqn.invars, *eqn.outvars)]


def rewritten(jaxpr: Jaxpr, rule: Callable[[JaxprEqn], Replacement | None]) -> Jaxpr:
    """`jaxpr`, with a call in place of each equation, at any depth, that has a replacement."""

    @functools.cache
    def call_of(replacement: Replacement, *types: Any) -> JaxprEqn:
        function, *options = replacement
        call = jax.jit(lambda *inputs: function(*options, *inputs))
        return jax.make_jaxpr(call)(*types).eqns[-1]

    def equation(eqn: JaxprEqn) -> JaxprEqn:
        if (replacement := rule(eqn)) is not None:
            call = call_of(replacement, *(atom.aval for atom in eqn.invars))
            return call.replace(invars=eqn.invars, outvars=eqn.outvars)
        params = {name: within(value) for name, value in eqn.params.items()}
        return eqn if _same(params.values(), eqn.params.values()) else eqn.replace(params=params)

    def within(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return program(value)
        if not isinstance(value, tuple) or _same(parts := list(map(within, value)), value):
            return value
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)

    # A function that is called in many places stays one, and one with no change stays itself.
    @functools.cache
    def program(inner: Any) -> Any:
        if isinstance(inner, Jaxpr):
            eqns = list(map(equation, inner.eqns))
            return inner if _same(eqns, inner.eqns) else inner.replace(eqns=eqns)
        changed = program(inner.jaxpr)
        return inner if changed is inner.jaxpr else ClosedJaxpr(changed, inner.consts)

    return program(jaxpr)


def _same(new: Iterable[Any], old: Iterable[Any]) -> bool:
    return all(map(operator.is_, new, old))
