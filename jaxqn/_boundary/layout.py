"""Between the user's pytree and the core's flat real vector."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._base.pytree import STATIC, pytree


def is_array(leaf: Any) -> bool:
    """Whether `leaf` is a JAX or NumPy array of numbers."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, Array)


def is_traceable(leaf: Any) -> bool:
    """Whether `leaf` is an array or a Python float, which are traced. Other leaves are static."""
    return is_array(leaf) or isinstance(leaf, float | complex)


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether an array of `shape` can stand for one of the shape `target`."""
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(own in (1, size) for own, size in pairs)


def is_floating(leaf: Any) -> bool:
    return is_traceable(leaf) and jnp.issubdtype(getattr(leaf, "dtype", float), jnp.inexact)


def is_integer(leaf: Any) -> bool:
    return isinstance(leaf, int) or (is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer))


@pytree
@dataclasses.dataclass(frozen=True)
class Split:
    """Any pytree as a pytree of arrays: its other leaves are set aside as static metadata."""

    arrays: list[Any]  # None in the place of a static leaf
    structure: Any = dataclasses.field(metadata=STATIC)
    static: tuple[Any, ...] = dataclasses.field(metadata=STATIC)

    @staticmethod
    def of(tree: Any) -> "Split":
        leaves, structure = jax.tree.flatten(tree)
        arrays = [leaf if is_traceable(leaf) else None for leaf in leaves]
        return Split(arrays, structure, tuple(None if is_traceable(v) else v for v in leaves))

    @property
    def tree(self) -> Any:
        leaves = [a if s is None else s for a, s in zip(self.arrays, self.static, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def as_builtins(self) -> tuple[Any, list[Any], tuple[Any, ...]]:
        """What to pickle. The user's own containers stand for the structure."""
        skeleton = jax.tree.unflatten(self.structure, [0 if a is None else a for a in self.arrays])
        return skeleton, self.arrays, self.static

    @staticmethod
    def of_builtins(skeleton: Any, arrays: list[Any], static: tuple[Any, ...]) -> "Split":
        """The inverse of `as_builtins`."""
        return Split(arrays, jax.tree.structure(skeleton), static)


def list_as_array(value: Any) -> Any:
    """A list of numbers or of equal such lists, or a pandas column or the like, as an array.

    Anything else comes back as it is.
    """

    def shape(item: Any) -> tuple[int, ...] | None:
        if isinstance(item, list):
            shapes = {shape(entry) for entry in item}
            inner = shapes.pop() if len(shapes) == 1 else None
            return None if inner is None else (len(item), *inner)
        return () if (is_floating(item) or is_integer(item)) and np.ndim(item) == 0 else None

    if hasattr(value, "__array__") and not is_array(value) and jax.tree_util.all_leaves([value]):
        return array if is_array(array := np.asarray(value)) else value
    if not isinstance(value, list) or shape(value) is None:
        return value
    with jax.numpy_dtype_promotion("standard"):
        return jnp.asarray(value)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the floating leaves of a pytree, its unknowns, lie in the flat vector.

    They follow each other in the order of `jax.tree.leaves`, each in C order. A complex leaf is
    its real parts, then its imaginary parts.
    """

    positions: tuple[int, ...]  # among the leaves of the tree
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @staticmethod
    def of(tree: Split) -> "Layout":
        found = {i: leaf for i, leaf in enumerate(tree.arrays) if is_floating(leaf)}
        shapes = tuple(np.shape(leaf) for leaf in found.values())
        return Layout(tuple(found), shapes, tuple(jnp.result_type(v) for v in found.values()))

    @property
    def dtype(self) -> np.dtype:
        """What the solver computes in: the widest real dtype present, and at least float32."""
        wide = any(jnp.finfo(dtype).bits > 32 for dtype in self.dtypes)
        return np.dtype(np.float64 if wide else np.float32)

    @property
    def eps(self) -> float:
        """The relative spacing of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    @property
    def is_exact(self) -> bool:
        """Whether the leaves can hold any vector without rounding it."""
        return self.eps == float(jnp.finfo(self.dtype).eps)

    @property
    def is_complex(self) -> bool:
        return any(dtype.kind == "c" for dtype in self.dtypes)

    @property
    def size(self) -> int:
        return sum(self._sizes())

    def _sizes(self) -> list[int]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [math.prod(shape) * (2 if dtype.kind == "c" else 1) for shape, dtype in pairs]

    def less_axes(self, count: int) -> "Layout":
        """The layout of one problem, in a tree with `count` leading batch axes."""
        return dataclasses.replace(self, shapes=tuple(shape[count:] for shape in self.shapes))

    def unknowns(self, tree: Split) -> list[Any]:
        """The floating leaves of `tree`."""
        return [tree.arrays[i] for i in self.positions]

    def fill(self, tree: Split, unknowns: Sequence[Any]) -> Split:
        """`tree` with new floating leaves."""
        new = dict(zip(self.positions, unknowns, strict=True))
        return dataclasses.replace(tree, arrays=[new.get(i, a) for i, a in enumerate(tree.arrays)])

    def only(self, tree: Split, unknowns: Sequence[Any]) -> Split:
        """A tree like `tree`, with these floating leaves and None for all the others."""
        blank = [None] * len(tree.arrays)
        return self.fill(Split(blank, tree.structure, tuple(blank)), unknowns)

    def parts(self, unknowns: Sequence[Any]) -> list[Array]:
        """The real arrays that make up the vector, each in the shape of its leaf."""
        parts = []
        for leaf, dtype in zip(unknowns, self.dtypes, strict=True):
            parts += [jnp.real(leaf), jnp.imag(leaf)] if dtype.kind == "c" else [leaf]
        return [jnp.asarray(part, self.dtype) for part in parts]

    def from_parts(self, parts: Sequence[Array]) -> list[Array]:
        """The inverse of `parts`."""
        rest = iter(parts)
        return [
            (lax.complex(next(rest), next(rest)) if dtype.kind == "c" else next(rest)).astype(dtype)
            for dtype in self.dtypes
        ]

    def flatten(self, unknowns: Sequence[Any]) -> Array:
        return lax.concatenate([part.ravel() for part in _sharded_alike(self.parts(unknowns))], 0)

    def unflatten(self, flat: Array) -> list[Array]:
        """The inverse of `flatten`. Leading axes of `flat` lead every leaf."""
        sizes = self._sizes()
        parts = lax.split(flat, sizes, axis=flat.ndim - 1) if len(sizes) > 1 else [flat]
        leaves = []
        for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=True):
            if dtype.kind == "c":
                part = lax.complex(*jnp.split(part, 2, axis=-1))
            leaves.append(part.astype(dtype).reshape(*flat.shape[:-1], *shape))
        return leaves

    def round(self, flat: Array) -> Array:
        """The nearest vector that the leaves can hold."""
        if self.is_exact:
            return flat
        # The barrier keeps the compiler from cancelling the two conversions.
        return self.flatten(lax.optimization_barrier(self.unflatten(flat)))


def _sharded_alike(parts: list[Array]) -> list[Array]:
    """With explicit mesh axes, only leaves split alike along their first axis can be joined."""
    shardings = [jax.typeof(part).sharding for part in parts]
    leading = {tuple(s.spec)[:1] or (None,) for s in shardings}
    if len(leading) == 1 and not any(any(tuple(s.spec)[1:]) for s in shardings):
        return parts
    whole = next(s for s in shardings if any(s.spec)).update(spec=jax.P())
    return [jax.sharding.reshard(part, whole) for part in parts]
