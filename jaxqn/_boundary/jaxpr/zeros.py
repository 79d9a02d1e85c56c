"""Derivatives in which zero times infinity is zero.

A finite model can pass through an infinity, as (t/τ)^β does at t = 0, or 1/(1 + eˣ) when eˣ
overflows. The chain rule then multiplies that by a factor that is exactly zero, and gives NaN.
A slope that is truly infinite meets no such factor, and stays.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxqn._boundary.jaxpr.rewriting import Replacement, rewritten


def _times(a: Array, b: Array) -> Array:
    return jnp.where((a == 0) | (b == 0), 0, a * b)


def _over(a: Array, b: Array) -> Array:
    return jnp.where(a == 0, 0, a / b)


def _plus(a: Array, b: Array) -> Array:
    """XLA would fuse all these tests into one formula, so long that it gets threads of its own."""
    return lax.optimization_barrier(a + b)


LONG = 4096
_STRONG = {"mul": _times, "div": _over}


def with_strong_zeros(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr`, with every product or quotient of a zero being zero."""
    return rewritten(jaxpr, _strong)


def _strong(eqn: JaxprEqn) -> Replacement | None:
    if eqn.primitive.name == "add_any" and eqn.outvars[0].aval.size >= LONG:
        return (_plus,)
    if eqn.primitive.name not in _STRONG:
        return None
    dtype, *others = {atom.aval.dtype for atom in (*eqn.invars, *eqn.outvars)}
    one_float = not others and jnp.issubdtype(dtype, jnp.inexact)
    return (_STRONG[eqn.primitive.name],) if one_float else None
