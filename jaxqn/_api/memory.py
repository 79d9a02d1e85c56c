"""The loop's working memory, in a box of fixed shape.

Checkpoints are restored by shape, so the box belongs to the stored format, and what is in it does
not. A label says how it was filled. A release that does not know the label discards the contents.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._base.arrays import filled_like, select

# The size of the box in format 2. The first count is the label, which is 0 for an empty box.
COUNTS, SCALARS, VECTORS = 12, 32, 3
# The label follows the names of the contents. Raise this when only their meaning changes.
REVISION = 1

Memory = dict[str, Array]


def checksum(text: str) -> int:
    """A positive int32 that stands for `text`."""
    return zlib.crc32(text.encode()) // 2 | 1


def empty(batch: tuple[int, ...], size: int, dtype: Any) -> Memory:
    """A box with nothing in it, for each problem of a batch."""
    return {
        "counts": jnp.zeros((*batch, COUNTS), np.int32),
        "scalars": jnp.zeros((*batch, SCALARS), dtype),
        "vectors": jnp.zeros((*batch, VECTORS, size), dtype),
    }


def pack(contents: Any, x: Array) -> Memory:
    """Put a pytree of scalars, and of vectors like x, in the box."""
    blank = {
        "counts": jnp.int32(0),
        "scalars": jnp.zeros((), x.dtype),
        "vectors": filled_like(x, 0),
    }
    rows: dict[str, list[Array]] = {name: [] for name in blank}
    rows["counts"].append(jnp.int32(_label(contents)))
    for leaf in jax.tree.leaves(contents):
        rows[_shelf(leaf)].append(leaf.astype(blank[_shelf(leaf)].dtype))
    memory = {}
    for name, room in zip(blank, (COUNTS, SCALARS, VECTORS), strict=True):
        assert len(rows[name]) <= room, f"Format 2 has room for {room} {name}."
        memory[name] = jnp.stack(rows[name] + [blank[name]] * (room - len(rows[name])))
    return memory


def unpack(memory: Memory, otherwise: Any) -> Any:
    """The contents, if they were packed from a pytree like `otherwise`. If not, `otherwise`."""
    rows = {name: iter(jnp.unstack(shelf)) for name, shelf in memory.items()}
    known = next(rows["counts"]) == _label(otherwise)
    contents = jax.tree.map(lambda leaf: next(rows[_shelf(leaf)]).astype(leaf.dtype), otherwise)
    return select(known, contents, otherwise)


def _shelf(leaf: Array) -> str:
    return "vectors" if leaf.ndim else "scalars" if leaf.dtype.kind == "f" else "counts"


def _label(contents: Any) -> int:
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(contents)]
    return checksum(f"{REVISION} {names}") if names else 0
