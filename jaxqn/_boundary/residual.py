"""The user's equations or residual, checked and captured as functions of the flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._base.protocol import Point
from jaxqn._boundary.jaxpr.cache import is_traced
from jaxqn._boundary.jaxpr.capture import Captured, capture
from jaxqn._boundary.layout import Layout, Split, list_as_array
from jaxqn._boundary.linearised import Linearised
from jaxqn._boundary.objective import explaining_tracers, flat_like, split_aux
from jaxqn._boundary.shards import in_step


class Equations(NamedTuple):
    """g, traced."""

    evaluate: Captured  # to a `Point`
    linearise: Callable[[], Linearised]  # traces its Jacobian too
    residual: Split  # a tree shaped like g's, whose values mean nothing
    eps: float  # the relative spacing of the coarsest dtype in x and g


def capture_equations(
    g: Callable[..., Any], x: Split, args: tuple[Any, ...], has_aux: bool, name: str = "g"
) -> Equations:
    """Trace g."""
    flat = _Flat(g, name, x, has_aux)
    evaluate = flat.capture_point(flat.evaluate, args)
    rows, unknowns = Layout.of(flat.blanks[0]).size, Layout.of(x).size
    if rows != unknowns:
        raise ValueError(
            f"root needs as many equations as unknowns, but g returns {rows} for {unknowns}; a "
            "complex entry counts as two. Pass has_aux=True if g returns (residual, aux). For "
            "least squares, use jaxqn.least_squares."
        )

    def linearise() -> Linearised:
        return Linearised(flat.capture(flat.linearise, args))

    return Equations(evaluate, linearise, flat.blanks[0], flat.eps)


def capture_residual(
    residual: Callable[..., Any],
    x: Split,
    args: tuple[Any, ...],
    has_aux: bool,
    mask: Any,
    name: str = "residual",
) -> tuple[Captured, Split, float]:
    """`capture_fit` without the Jacobian."""
    flat = _Flat(residual, name, x, has_aux, mask)
    return flat.capture_point(flat.evaluate, args), flat.blanks[0], flat.eps


def capture_fit(
    residual: Callable[..., Any],
    x: Split,
    args: tuple[Any, ...],
    has_aux: bool,
    mask: Any,
    name: str = "residual",
) -> tuple[Linearised, Split, float]:
    """Trace a residual, zero outside the `mask`, with its Jacobian. The rest is as for a root."""
    flat = _Flat(residual, name, x, has_aux, mask)
    return Linearised(flat.capture_point(flat.linearise, args)), flat.blanks[0], flat.eps


def flat_mask(mask: Any, residual: Split) -> Array:
    """The `mask` option, as a boolean for each entry of the flat residual."""
    rows, form = (
        Layout.of(residual),
        "mask must hold booleans, shaped like the residual or a prefix",
    )
    if jax.tree_util.treedef_is_leaf(residual.structure):
        leaves = [mask]
    else:
        try:
            leaves = jax.tree.leaves(jax.tree.broadcast(mask, residual.tree))
        except ValueError as error:
            raise ValueError(f"{form}, but its structure is another.") from error
    parts = []
    for leaf, shape, dtype in zip(leaves, rows.shapes, rows.dtypes, strict=True):
        keep = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
        if keep.dtype != bool or keep.shape != shape[: keep.ndim]:
            raise ValueError(f"{form}, but {keep.dtype} of shape {keep.shape} meets {shape}.")
        keep = lax.broadcast_in_dim(keep, shape, range(keep.ndim)).ravel()
        parts += [keep] * (2 if dtype.kind == "c" else 1)
    return jnp.concatenate(parts)


@dataclasses.dataclass(frozen=True)
class _Flat:
    """A function from one pytree to another, as one between flat vectors."""

    function: Callable[..., Any]
    name: str
    x: Split
    has_aux: bool
    mask: Any = None
    blanks: list[Split] = dataclasses.field(default_factory=list)  # like its outputs so far

    @property
    def eps(self) -> float:
        return max(Layout.of(self.x).eps, Layout.of(self.blanks[0]).eps)

    def capture(self, method: Callable[[Split, Array], Any], args: tuple[Any, ...]) -> Captured:
        if not callable(self.function):
            raise TypeError(
                f"{self.name} must be a function, but got {self.function!r:.80}. The order is "
                f"({self.name}, x0, args)."
            )
        with explaining_tracers(self.name):
            return capture(method, Split.of(args), flat_like(Layout.of(self.x), self.x))

    def capture_point(self, method: Callable[..., Point], args: tuple[Any, ...]) -> Captured:
        like = flat_like(Layout.of(self.x), self.x)
        return in_step(self.capture(method, args), like, reverse_mode=False)

    def evaluate(self, args: Split, flat: Array) -> Point:
        layout = Layout.of(self.x)
        output = self.function(layout.fill(self.x, layout.unflatten(flat)).tree, *args.tree)
        output, aux = split_aux(output, self.has_aux)
        residual = Split.of(list_as_array(output))
        rows = Layout.of(residual)
        if len(rows.positions) != len(residual.arrays) or rows.size == 0:
            raise TypeError(
                f"{self.name} must return floating-point arrays, not all empty, or a pytree of "
                f"them, but it returned {residual.tree!r:.80}. Pass has_aux=True if it returns "
                "(residual, aux)."
            )
        # Unlike the traced leaves, NumPy's may outlive the trace.
        self.blanks.append(rows.only(residual, list(map(np.zeros, rows.shapes, rows.dtypes))))
        fun = rows.flatten(rows.unknowns(residual)).astype(flat.dtype)
        if self.mask is not None:
            fun = jnp.where(flat_mask(self.mask, residual), fun, 0)
        return Point(layout.round(flat), fun, None, aux)

    def linearise(self, args: Split, flat: Array) -> Point:
        """The point, with the transposed Jacobian for its `grad`."""

        def fun(flat: Array) -> tuple[Array, Point]:
            point = self.evaluate(args, flat)
            return point.fun, point

        try:
            J, point = jax.jacfwd(fun, has_aux=True)(flat)
        except TypeError as error:
            if "custom_vjp" not in str(error):
                raise
            J, point = jax.jacrev(fun, has_aux=True)(flat)
        return point._replace(grad=J.T)
