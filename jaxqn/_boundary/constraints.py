"""The user's constraints, checked and captured as one function of the flat vector."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._base.control import varying, varying_axes
from jaxqn._base.protocol import Point
from jaxqn._base.pytree import pytree
from jaxqn._boundary.jaxpr.capture import Captured, capture
from jaxqn._boundary.jaxpr.fusion import Survey
from jaxqn._boundary.jaxpr.reading import is_reverse_only
from jaxqn._boundary.layout import Layout, Split, is_traceable
from jaxqn._boundary.objective import explaining_tracers, flat_like
from jaxqn._boundary.shards import in_step
from jaxqn._constrained.iterate import Constraints

# The Jacobian may be taken one row at a time if it has at most this many.
FEW_ROWS = 32


@pytree
@dataclasses.dataclass(frozen=True)
class Constrained:
    """f and the constraints, as one evaluation."""

    objective: Captured
    constraints: Captured  # to their values in `fun`, and their Jacobian in `grad`

    def __call__(self, x: Array) -> Point:
        rows = self.constraints(x)
        return self.objective(x)._replace(sample=Constraints(rows.fun, rows.grad))


def capture_constraints(
    functions: Mapping[str, Any], x: Split, args: tuple[Any, ...], vet: Callable[[int], None]
) -> tuple[Captured, dict[str, Split]]:
    """Trace the functions, by name. Also returns a tree shaped like the output of each.

    `vet` sees the number of constraints before their Jacobian is traced.
    """
    layout, blanks = Layout.of(x), {name: Split.of(None) for name in functions}

    def values(args: Split, flat: Array) -> Array:
        tree, parts = layout.fill(x, layout.unflatten(flat)).tree, [flat[:0]]
        for name, function in functions.items():
            if function is not None:
                with explaining_tracers(name):
                    output = _checked(name, function, tree, args.tree)
                blanks[name] = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), output)
                parts += [a.ravel().astype(flat.dtype) for a in output.arrays]
        return jnp.concatenate(parts)

    def linearise(args: Split, flat: Array) -> Point:
        c, forward = jax.linearize(functools.partial(values, args), flat)
        vet(c.size)
        return Point(flat, c, _jacobian(forward, flat, c), None)

    like = flat_like(layout, x)
    return in_step(capture(linearise, Split.of(args), like), like, reverse_mode=False), blanks


def _checked(name: str, function: Any, x: Any, args: tuple[Any, ...]) -> Split:
    if not callable(function):
        raise TypeError(
            f"{name} must be a function, but got {function!r:.80}. For several constraints, return "
            "an array or a tuple from one. For SciPy's forms, use jaxqn.scipy.minimize."
        )

    def as_floats(leaf: Any) -> Array:
        if is_traceable(leaf) or type(leaf) is int:
            leaf = jnp.asarray(leaf)
            if jnp.issubdtype(leaf.dtype, jnp.floating):
                return leaf
            if jnp.issubdtype(leaf.dtype, jnp.integer) and not np.ndim(leaf):
                return leaf.astype(float)
        raise TypeError(
            f"{name} must return real floating-point arrays, or a pytree of them, but it returned "
            f"{getattr(leaf, 'dtype', leaf)!s:.80}. For a {'=' if name == 'eq' else '>'}= b, "
            "return a - b."
        )

    output = function(x, *args)
    return Split.of(as_floats(None) if output is None else jax.tree.map(as_floats, output))


def _jacobian(forward: Callable[[Array], Array], x: Array, c: Array) -> Array:
    """By rows or by columns: whichever JAX can give, and otherwise whichever are fewer."""
    if not c.size:
        return c[:, None] * x[None, :]
    if c.size < x.size or is_reverse_only(jax.make_jaxpr(forward)(x).jaxpr):
        try:
            backward = jax.linear_transpose(forward, x)
            return _each(lambda row: backward(row)[0], c)
        except ValueError as error:
            if "Reverse-mode differentiation does not work" not in str(error):
                raise
    return _each(forward, x).T


def _each(product: Callable[[Array], Array], like: Array) -> Array:
    """The product with each axis. Taken together, they may make a matrix product of a vector's."""
    axes = varying(jnp.eye(like.size, dtype=like.dtype), varying_axes(like))
    together = Survey.of(jax.make_jaxpr(jax.vmap(product))(axes).jaxpr)
    if together.small and not together.fusible and like.size <= FEW_ROWS:
        alone = Survey.of(jax.make_jaxpr(product)(like).jaxpr)
        if alone.fusible:
            return lax.map(product, axes)
    return jax.vmap(product)(axes)
