"""An algorithm's loops, turned by Python.

The function then never enters a compiled program, so one set of programs serves all those of a
size. It runs in the caller's thread and under the caller's JAX settings, while the solver has
float64.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from jaxqn._base.protocol import Point
from jaxqn._base.stages import Loop, Stages
from jaxqn._base.status import Status

T = TypeVar("T")

_jit = functools.cache(jax.jit)


def call(function: Callable[..., Any], *args: Any) -> Any:
    """A pure function of a solver's, compiled once, in float64."""
    with jax.enable_x64(True):
        return _jit(function)(*args)


class HostStages(Stages):
    """For an algorithm whose `evaluate` is plain Python."""

    def to_the_end(self: Any, it: Any) -> Any:
        """The last iterate, for a solve that nobody watches."""
        it = self.begin(it)
        while int(it.status) == Status.RUNNING:
            it = self.advance(it, None)
        return it

    def run(self, loop: Loop) -> Any:
        state, going, x = call(_first, loop)
        while going:
            state, going, x = call(_next, loop, state, self.point(x))
        return call(type(loop).result, loop, state)

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        return call(function, *args)

    def when(self, now: Array, change: Callable[[T], T], it: T) -> T:
        return change(it) if now else it


def _first(loop: Loop) -> tuple[Any, Array, Array]:
    state = loop.first()
    return state, loop.going(state), loop.ask(state)


def _next(loop: Loop, state: Any, point: Point) -> tuple[Any, Array, Array]:
    state = loop.tell(state, point)
    return state, loop.going(state), loop.ask(state)
