"""Data and starts as people bring them: what JAX would misread in silence gets a warning."""

import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._problem.thresholds import ROUGHEST


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called jaxqn."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxqn", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def vet_data(data: Any, name: str = "args") -> None:
    """Warn of NumPy data whose values JAX's float32 cannot tell apart."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    for path, leaf in jax.tree.leaves_with_path(data):
        if hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array) and _is_blurred(leaf):
            warn(
                f"{name}{jax.tree_util.keystr(path)} holds values that float32 cannot tell apart, "
                "as times since 1970 are. Subtract their offset first, or call "
                'jax.config.update("jax_enable_x64", True).'
            )


def _is_blurred(leaf: Any) -> bool:
    """Whether rounding to float32 is large beside the range of a column, or of a row."""
    if getattr(leaf, "itemsize", 8) < 4 or getattr(leaf, "dtype", None) == np.float32:
        return False
    values = np.asarray(leaf)
    if values.dtype.kind not in "iuf" or values.size < 2:
        return False
    axis = int(np.argmax(values.shape))  # along which the observations lie
    with np.errstate(all="ignore"):
        low, high = (np.float64(end.reduce(values, axis)) for end in (np.fmin, np.fmax))
        span, size = high - low, np.maximum(np.abs(low), np.abs(high))
        # A range within float64's own rounding is a constant.
        suspect = (np.finfo(np.float32).eps * size > ROUGHEST * span) & (span > 1e-14 * size)
        if not np.any(suspect):
            return False
        error = np.fmax.reduce(np.abs(values - values.astype(np.float32).astype(float)), axis)
        return bool(np.any(suspect & (error > ROUGHEST * span)))


def vet_start(x0: Any) -> None:
    """Warn of whole numbers beside the unknowns. Those in a module's fields are meant to stay."""
    if names := list(_whole_numbers(x0, "x0")):
        warn(
            f"The solve will not move {', '.join(names[:5])}, since only floats are unknowns. "
            "Write 5.0 for 5, or pass a constant in args."
        )


def _whole_numbers(node: Any, name: str) -> Iterator[str]:
    if isinstance(node, dict | list | tuple):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            field = f".{node._fields[key]}" if hasattr(node, "_fields") else f"[{key!r}]"
            yield from _whole_numbers(child, name + field)
    elif type(node) is int or (
        isinstance(node, jax.Array | np.ndarray | np.generic)
        and jnp.issubdtype(node.dtype, jnp.signedinteger)
    ):
        yield name
