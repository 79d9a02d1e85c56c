"""A vector in blocks, for unknowns that cannot be joined without moving them between devices.

A formula works on such a vector as it does on an array, if it keeps to operators, to the methods
below, and to the functions here and in `arrays`. On an array, each is just that of `jax.numpy`.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._base.pytree import pytree


def blockwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function`, applied to one block at a time. Other arguments go whole to each call."""

    def mapped(*args: Any) -> Array:
        count = next((len(a.parts) for a in args if isinstance(a, Blocks)), None)
        if count is None:
            return function(*args)
        columns = (a.parts if isinstance(a, Blocks) else (a,) * count for a in args)
        return Blocks.of(function(*row) for row in zip(*columns, strict=True))

    return mapped


def _both_ways(function: Callable[[Any, Any], Array]) -> tuple[Any, Any]:
    return blockwise(function), blockwise(lambda a, b: function(b, a))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Blocks:
    """The vector that these arrays would make, end to end. Each keeps its shape and sharding.

    A stack of vectors, such as a history, has one more leading axis in every block.
    """

    parts: tuple[Array, ...]

    ndim = 1
    __array_ufunc__ = None  # so that NumPy's scalars leave the operation to us

    __add__, __radd__ = _both_ways(operator.add)
    __sub__, __rsub__ = _both_ways(operator.sub)
    __mul__, __rmul__ = _both_ways(operator.mul)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv)
    __and__, __rand__ = _both_ways(operator.and_)
    __or__, __ror__ = _both_ways(operator.or_)
    __lt__, __gt__ = _both_ways(operator.lt)
    __le__, __ge__ = _both_ways(operator.le)
    __eq__, __ne__ = _both_ways(operator.eq)[0], _both_ways(operator.ne)[0]
    __neg__, __abs__ = blockwise(operator.neg), blockwise(operator.abs)
    __invert__ = blockwise(operator.invert)
    __pow__ = blockwise(operator.pow)

    @staticmethod
    def of(parts: Iterable[Array]) -> Array:
        """The vector, typed as the array that it stands for."""
        return cast(Array, Blocks(tuple(parts)))

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].dtype

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def sum(self) -> Array:
        return self._reduce(jnp.sum, jnp.add)

    def mean(self) -> Array:
        return self.sum() / float(self.size)

    def max(self) -> Array:
        return self._reduce(jnp.max, jnp.maximum)

    def any(self) -> Array:
        return self._reduce(jnp.any, jnp.logical_or)

    def all(self) -> Array:
        return self._reduce(jnp.all, jnp.logical_and)

    def _reduce(self, within: Callable[..., Array], across: Callable[..., Array]) -> Array:
        return functools.reduce(across, (within(part) for part in self.parts if part.size))


def parts(v: Array) -> tuple[Array, ...]:
    """The blocks of v. An array is its own one block."""
    return v.parts if isinstance(v, Blocks) else (v,)


clip = blockwise(jnp.clip)
isfinite = blockwise(jnp.isfinite)
maximum = blockwise(jnp.maximum)
minimum = blockwise(jnp.minimum)
sqrt = blockwise(jnp.sqrt)
where = blockwise(jnp.where)
