"""Derivatives in which zero times infinity is zero.

A finite model can pass through an infinity, as (t/τ)^β does at t = 0, or 1/(1 + eˣ) when eˣ
overflows. The chain rule then multiplies that by a factor that is exactly zero, and gives NaN.
A slope that is truly infinite meets no such factor, and stays.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn


@jax.jit
def _times(a: Array, b: Array) -> Array:
    return jnp.where((a == 0) | (b == 0), 0, a * b)


@jax.jit
def _over(a: Array, b: Array) -> Array:
    return jnp.where(a == 0, 0, a / b)


_STRONG = {"mul": _times, "div": _over}


def with_strong_zeros(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr`, with every product or quotient of a zero being zero."""

    @functools.cache
    def call_of(function: Callable[..., Array], *types: Any) -> JaxprEqn:
        return jax.make_jaxpr(function)(*types).eqns[-1]

    def equation(eqn: JaxprEqn) -> JaxprEqn:
        types = [atom.aval for atom in eqn.invars]
        if eqn.primitive.name in _STRONG and _are_one_float([*types, eqn.outvars[0].aval]):
            call = call_of(_STRONG[eqn.primitive.name], *types)
            return call.replace(invars=eqn.invars, outvars=eqn.outvars)
        return eqn.replace(params={name: within(value) for name, value in eqn.params.items()})

    def within(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return ClosedJaxpr(program(value.jaxpr), value.consts)
        if isinstance(value, Jaxpr):
            return program(value)
        return tuple(map(within, value)) if type(value) is tuple else value

    def program(inner: Jaxpr) -> Jaxpr:
        return inner.replace(eqns=list(map(equation, inner.eqns)))

    return program(jaxpr)


def _are_one_float(types: list[Any]) -> bool:
    return len({t.dtype for t in types}) == 1 and jnp.issubdtype(types[0].dtype, jnp.inexact)
