"""Differentiate no more than what moves, in whichever mode the user's function has."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqn._base.control import varying, varying_axes
from jaxqn._boundary.jaxpr.cache import Cached, is_traced
from jaxqn._boundary.jaxpr.reading import is_reverse_only

T = TypeVar("T")


def moving_leaves(tangents: Any) -> dict[int, Array]:
    """The tangents that are not known to be zero, by position. Leaving the rest avoids 0·inf."""
    return {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if type(t) is not SymbolicZero}


def with_leaves(tree: T, positions: Any) -> tuple[dict[int, Any], Callable[[dict[int, Any]], T]]:
    """The leaves at these positions, and the tree as a function of them."""
    leaves, structure = jax.tree.flatten(tree)

    def at(chosen: dict[int, Any]) -> T:
        return jax.tree.unflatten(structure, [chosen.get(i, v) for i, v in enumerate(leaves)])

    return {i: leaves[i] for i in positions}, at


def zero_tangents(primals: T) -> T:
    """The tangent of what does not move."""
    return jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), primals)


def linearised(f: Callable[[Array], Array], x: Array) -> tuple[Callable[[Array], Array], bool]:
    """v ↦ Jv, and False; or, if f has only reverse mode, v ↦ Jᵀv, and True."""
    _, forward = jax.linearize(f, x)
    if not is_reverse_only(jax.make_jaxpr(forward)(x).jaxpr):
        return forward, False
    backward = jax.linear_transpose(forward, x)
    return lambda v: backward(v)[0], True


def rows(product: Callable[[Array], Array], x: Array) -> Array:
    """The product with each axis of x, as a row."""
    return jax.vmap(product)(varying(jnp.eye(x.size, dtype=x.dtype), varying_axes(x)))


def compiled(
    function: Callable[..., T], tangent: Callable[..., T] | None = None
) -> Callable[..., T]:
    """`function`, cached. Its derivative is traced afresh, with today's rules.

    That is `tangent(args, their tangents, output)` or, by default, the function's own.
    """

    def own(args: tuple[Any, ...], tangents: tuple[Any, ...], _: T) -> T:
        moving = moving_leaves(tangents)
        chosen, at = with_leaves(args, moving)
        return jax.jvp(lambda chosen: function(*at(chosen)), (chosen,), (moving,))[1]

    # The program itself stays outside the rule, where JAX could not remove a `Ref` from it.
    depending = jax.custom_jvp(lambda args, out: out)

    def rule(primals: tuple[Any, T], tangents: tuple[Any, T]) -> tuple[T, T]:
        out = depending(*primals)
        return out, jax.tree.map(_typed, out, (tangent or own)(primals[0], tangents[0], out))

    def call(*args: Any) -> T:
        if not is_traced(args):
            return Cached(function)(*args)
        still = jax.tree.map(lambda a: lax.stop_gradient(a) if is_traced(a) else a, args)
        # A `custom_jvp` fails on a NumPy array that is mapped inside a trace, but not on its copy.
        moving = jax.tree.map(lambda a: a.copy() if is_traced(a) else a, args)
        return depending(moving, Cached(function)(*still))

    depending.defjvp(rule, symbolic_zeros=True)
    return call


def _typed(primal: Array, tangent: Any) -> Any:
    """An integer's tangent must have its mesh axes, which `jax.jvp` leaves out."""
    return tangent if jnp.issubdtype(primal.dtype, jnp.inexact) else zero_tangents(primal)
