"""Derivatives in which zero times infinity is zero.

A finite model can pass through an infinity, as (t/τ)^β does at t = 0, or 1/(1 + eˣ) when eˣ
overflows. The chain rule then multiplies that by a factor that is exactly zero, and gives NaN.
A slope that is truly infinite meets no such factor, and stays.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxqn._boundary.jaxpr.rewriting import Replacement, rewritten, types_of

# On a Jacobian of this many entries, all these tests make one formula so long that XLA gives it
# threads of its own, and the solve is no longer one kernel. So each of its sums is a formula apart.
LONG = 4096


def _times(a: Array, b: Array) -> Array:
    return jnp.where((a == 0) | (b == 0), 0, a * b)


def _over(a: Array, b: Array) -> Array:
    return jnp.where(a == 0, 0, a / b)


def _plus(a: Array, b: Array) -> Array:
    return lax.optimization_barrier(a + b)


def with_strong_zeros(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr`, with every product or quotient of a zero being zero."""
    return rewritten(jaxpr, _strong)


def _strong(eqn: JaxprEqn) -> Replacement | None:
    name, types = eqn.primitive.name, types_of(eqn)
    if name == "add_any" and isinstance(types[0].size, int) and types[0].size >= LONG:
        return (_plus,)
    if name in ("mul", "div") and len({aval.dtype for aval in types}) == 1:
        inexact = jnp.issubdtype(types[0].dtype, jnp.inexact)
        return (_times if name == "mul" else _over,) if inexact else None
    return None
