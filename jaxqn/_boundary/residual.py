"""The user's equations, checked and captured as functions of the flat vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqn._base.protocol import Point
from jaxqn._boundary.jaxpr.capture import Captured, capture
from jaxqn._boundary.layout import Layout, Split, list_as_array
from jaxqn._boundary.objective import explaining_tracers, flat_like, split_aux


class Equations(NamedTuple):
    """g, traced."""

    evaluate: Captured  # to a `Point`
    jacobian: Captured
    residual: Split  # a tree shaped like g's, whose values mean nothing
    eps: float  # the relative spacing of the coarsest dtype in x and g


def capture_equations(
    g: Callable[..., Any], x: Split, args: tuple[Any, ...], has_aux: bool
) -> Equations:
    """Trace g and its Jacobian. Tracing the latter now notices a changed derivative rule."""
    layout = Layout.of(x)
    blanks = []

    def evaluate(args: Split, flat: Array) -> Point:
        output, aux = split_aux(g(layout.fill(x, layout.unflatten(flat)).tree, *args.tree), has_aux)
        residual = Split.of(list_as_array(output))
        rows = _square_layout(residual, layout)
        # Unlike the traced leaves, NumPy's may outlive the trace.
        blanks.append(rows.only(residual, list(map(np.zeros, rows.shapes, rows.dtypes))))
        fun = rows.flatten(rows.unknowns(residual)).astype(flat.dtype)
        return Point(layout.round(flat), fun, None, aux)

    def jacobian(args: Split, flat: Array) -> Array:
        def fun(flat: Array) -> Array:
            return evaluate(args, flat).fun

        try:
            return jax.jacfwd(fun)(flat)
        except TypeError as error:
            if "custom_vjp" not in str(error):
                raise
            return jax.jacrev(fun)(flat)

    if not callable(g):
        raise TypeError(f"g must be a function, but got {g!r:.80}. The order is (g, x0, args).")
    inputs = Split.of(args), flat_like(layout, x)
    with explaining_tracers("g"):
        captured = capture(evaluate, *inputs), capture(jacobian, *inputs)
    return Equations(*captured, blanks[0], max(layout.eps, Layout.of(blanks[0]).eps))


def _square_layout(residual: Split, unknowns: Layout) -> Layout:
    rows = Layout.of(residual)
    if len(rows.positions) != len(residual.arrays):
        raise TypeError(
            "g must return floating-point arrays, or a pytree of them, but it returned "
            f"{residual.tree!r:.80}. Pass has_aux=True if it returns (residual, aux)."
        )
    if rows.size != unknowns.size:
        raise ValueError(
            f"root needs as many equations as unknowns, but g returns {rows.size} for "
            f"{unknowns.size}; a complex entry counts as two. Pass has_aux=True if g returns "
            "(residual, aux). For least squares, use jaxqn.minimize on the sum of squares."
        )
    return rows
