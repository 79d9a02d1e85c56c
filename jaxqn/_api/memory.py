"""The loop's working memory, in a box of fixed shape.

Checkpoints are restored by shape, so the box belongs to the stored format, and what is in it does
not. A label says how it was filled. A release that does not know the label discards the contents.

A fit has no working memory. Its box holds its `Notes`, in places that do belong to the format, and
every release reads those whatever the label.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._base.arrays import filled_like, select
from jaxqn._fit.normal import Notes

# The size of the box in format 2.
COUNTS, SCALARS, VECTORS = 16, 40, 4
# The label follows the names of the contents. Raise this when only their meaning changes.
REVISION = 1

_SHELVES = ("counts", "scalars", "vectors")

Memory = dict[str, Array]


def checksum(text: str) -> int:
    """A positive int32 that stands for `text`."""
    return zlib.crc32(text.encode()) // 2 | 1


def empty(batch: tuple[int, ...], size: int, dtype: Any) -> Memory:
    """A box with nothing in it, for each problem of a batch."""
    return {
        "label": jnp.zeros(batch, np.int32),
        "counts": jnp.zeros((*batch, COUNTS), np.int32),
        "scalars": jnp.zeros((*batch, SCALARS), dtype),
        "vectors": jnp.zeros((*batch, VECTORS, size), dtype),
    }


def pack(contents: Any, x: Array) -> Memory:
    """Put a pytree of scalars, and of vectors no longer than x, in the box."""
    if isinstance(contents, Notes):
        return _with_notes(empty((), x.size, x.dtype), contents)
    memory = empty((), x.size, x.dtype) | {"label": jnp.int32(_label(contents))}
    for name in _SHELVES:
        leaves = [leaf for leaf in jax.tree.leaves(contents) if _shelf(leaf) == name]
        rows = [_resized(leaf, x).astype(memory[name].dtype) for leaf in leaves]
        spare = len(memory[name]) - len(rows)
        assert spare >= 0, f"Format 2 has no room for {len(rows)} {name}."
        if rows:
            memory[name] = jnp.pad(jnp.stack(rows), [(0, spare)] + [(0, 0)] * rows[0].ndim)
    return memory


def notes(memory: Memory) -> Notes:
    """Those of a fit, or of a batch of fits."""
    return Notes(masked=memory["counts"][..., 0], resting=memory["vectors"][..., 0, :] != 0)


def _with_notes(box: Memory, notes: Notes) -> Memory:
    counts = jnp.pad(notes.masked[None], (0, COUNTS - 1))
    vectors = jnp.pad(notes.resting[None].astype(box["vectors"].dtype), [(0, VECTORS - 1), (0, 0)])
    return box | {"counts": counts, "vectors": vectors}


def unpack(memory: Memory, otherwise: Any) -> Any:
    """The contents, if they were packed from a pytree like `otherwise`. If not, `otherwise`."""
    rows = {name: iter(jnp.unstack(memory[name])) for name in _SHELVES}
    contents = jax.tree.map(
        lambda leaf: _resized(next(rows[_shelf(leaf)]), leaf).astype(leaf.dtype), otherwise
    )
    return select(memory["label"] == _label(otherwise), contents, otherwise)


def _resized(leaf: Array, like: Array) -> Array:
    """A vector cut, or filled with zeros. Padding would spread the long one's sharding to both."""
    if leaf.shape in ((), like.shape):
        return leaf
    sharding = jax.typeof(leaf).sharding
    whole = sharding.update(spec=jax.P()) if any(sharding.spec) else None
    taken = leaf.at[jnp.arange(like.size, dtype=np.int32)]
    return filled_like(like, 0) + taken.get(mode="fill", fill_value=0, out_sharding=whole)


def _shelf(leaf: Array) -> str:
    return "vectors" if leaf.ndim else "scalars" if leaf.dtype.kind == "f" else "counts"


def _label(contents: Any) -> int:
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(contents)]
    return checksum(f"{REVISION} {names}") if names else 0
