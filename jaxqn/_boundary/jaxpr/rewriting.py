"""Replace operations in a jaxpr by functions of our own."""

import functools
from collections.abc import Callable, Hashable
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
        return eqn.replace(params={name: within(value) for name, value in eqn.params.items()})

    def within(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return program(value)
        return tuple(map(within, value)) if type(value) is tuple else value

    @functools.cache  # a function that is called in many places stays one function
    def program(inner: Any) -> Any:
        if isinstance(inner, Jaxpr):
            return inner.replace(eqns=list(map(equation, inner.eqns)))
        return ClosedJaxpr(program(inner.jaxpr), inner.consts)

    return program(jaxpr)
