"""`jax.jit` for functions of `Captured` functions: bounded, and never stale.

Two captured functions are equal if they give the same values, whatever their derivative rules. So
a cached program may be run and batched, but never differentiated.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxqn._boundary.jaxpr.capture import capture
from jaxqn._boundary.jaxpr.precision import precisely
from jaxqn._boundary.jaxpr.reading import CACHED

# A compiled solve takes hundreds of memory maps, and Linux allows a process 65,530.
PROGRAMS = 32


@dataclasses.dataclass(frozen=True)
class Cached:
    """`jax.jit(function)`, which keeps only the latest programs. Do not differentiate it."""

    function: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        return _jitted(self.function, structure)(*leaves)

    def eval_shape(self, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        return _jitted(self.function, structure).eval_shape(*leaves)

    def compile(self, *args: Any) -> Any:
        """The executable, which takes the leaves of such arguments."""
        leaves, structure = jax.tree.flatten(args)
        return _jitted(self.function, structure).lower(*leaves).compile()


def jit_of_leaves(function: Callable[..., Any], structure: Any, prefix: str = "") -> Any:
    """`jax.jit(function)`, for the leaves of arguments with this structure.

    JAX frees all that it holds for it when it goes. It would keep a structure that it had seen.
    """

    def of_leaves(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    of_leaves.__name__ = prefix + function.__name__
    return jax.jit(of_leaves)


_jitted = functools.lru_cache(maxsize=PROGRAMS)(functools.partial(jit_of_leaves, prefix=CACHED))


def is_traced(tree: Any) -> bool:
    """Whether a transformation traces any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def run_afresh(function: Callable[..., Any], point: Any, *linear: Any) -> Any:
    """`function(point, *linear)`, which may differentiate captured functions at `point`.

    It is traced on every call, so that its signature shows today's rules. A traced `point` may yet
    be differentiated, and is left to the transformation that traces it.
    """
    if is_traced(point):
        return precisely(function)(point, *linear)
    return Cached(_apply)(capture(function, point, *linear), *linear)


def _apply(function: Callable[..., Any], *inputs: Any) -> Any:
    return precisely(function)(*inputs)
