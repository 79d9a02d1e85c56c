"""Between the pytrees of one call of `update` and the core's vectors."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxqn._base.blocks import Blocks, parts
from jaxqn._boundary.layout import Layout, Split, is_array
from jaxqn._boundary.products import preconditioned
from jaxqn.optax._placement import placed_like, typed_like, whole


class Parameters:
    """The parameters, and the conversions of trees like them.

    A vector is one flat array, which compiles and runs fastest, or is `in_blocks`, one for each
    leaf, which leaves every entry on its device.
    """

    def __init__(self, tree: Any, *, in_blocks: bool = False) -> None:
        self.tree = tree
        self._split = Split.of(tree)
        self.layout = Layout.of(self._split)
        self.leaves = self.layout.unknowns(self._split)
        self.in_blocks = in_blocks

    @functools.cached_property
    def x(self) -> Array:
        return self._vector(self.leaves)

    @property
    def is_flat(self) -> bool:
        """Whether the parameters are one real vector, which is its own one block."""
        return [len(shape) for shape in self.layout.shapes] == [1] and not self.layout.is_complex

    @property
    def is_masked(self) -> bool:
        """Whether `optax.masked` or `optax.partition` has hidden some of the parameters."""
        return any(map(_is_hidden, jax.tree.leaves(self.tree, is_leaf=_is_hidden)))

    def visible(self, tree: Any) -> Any:
        """`tree` with the same leaves hidden. optax masks the updates, but not `grad=`."""
        return jax.tree.map(
            lambda own, leaf: own if _is_hidden(own) else leaf, self.tree, tree, is_leaf=_is_hidden
        )

    def flatten(self, tree: Any) -> Array:
        """The vector of a tree like the parameters."""
        leaves = self._split.structure.flatten_up_to(tree)
        return self._vector([leaves[i] for i in self.layout.positions])

    def unflatten(self, v: Array) -> Any:
        """A tree like the parameters and sharded like them, with zeros for their integer arrays."""
        zeros = [jnp.zeros_like(leaf) if is_array(leaf) else None for leaf in self._split.arrays]
        blank = Split(zeros, self._split.structure, (None,) * len(zeros))
        return self.layout.fill(blank, list(map(placed_like, self._leaves(v), self.leaves))).tree

    def conjugate(self, v: Array) -> Array:
        """Between what `jax.grad` gives and the direction of steepest ascent."""
        if not self.layout.is_complex:
            return v
        return self._vector([jnp.conj(leaf) for leaf in self._leaves(v)])

    def moved(self, step: Array) -> Array:
        """Where `optax.apply_updates` will put x, which rounds the step before it adds it."""
        return self._round(self.x + self._round(step))

    def at(self, x: Array) -> Any:
        """The parameters with the values in x."""
        return self.layout.fill(self._split, self._leaves(x)).tree

    def preconditioned(self, M: Any, v: Array) -> Array:
        """The user's function of a tree like the parameters, applied to a vector."""
        return self._vector(preconditioned(M, self._split, self._leaves(v)))

    def _round(self, v: Array) -> Array:
        if self.layout.is_exact:
            return v
        # The barrier keeps the compiler from cancelling the two conversions.
        return self._vector(lax.optimization_barrier(self._leaves(v)))

    def _vector(self, leaves: Sequence[Any]) -> Array:
        if not self.in_blocks:
            return self.layout.flatten([whole(leaf) for leaf in leaves])
        shaped = map(jnp.reshape, leaves, self.layout.shapes)
        blocks = self.layout.parts(list(map(typed_like, shaped, self.leaves)))
        return blocks[0] if self.is_flat else Blocks.of(blocks)

    def _leaves(self, v: Array) -> list[Array]:
        if self.in_blocks:
            return self.layout.from_parts(parts(v))
        return list(map(typed_like, self.layout.unflatten(v), self.leaves))


def _is_hidden(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)
