"""An algorithm made of loops that ask for evaluations, which JAX or the host can turn."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from jax import Array

from jaxqn._base import control
from jaxqn._base.protocol import Point

T = TypeVar("T")


class Loop(Protocol):
    """Evaluations of f, as pure functions of a state. It is a pytree, so the host can turn it."""

    def first(self) -> Any: ...
    def going(self, state: Any) -> Array: ...
    def ask(self, state: Any) -> Array: ...
    def tell(self, state: Any, point: Point) -> Any: ...
    def result(self, state: Any) -> Any: ...


class Stages:
    """How a driver runs its stages in compiled code. The host has its own versions."""

    evaluate: Callable[[Array], Point]

    @property
    def preconditioner(self) -> Callable[[Array], Array] | None:
        return None

    def point(self, x: Array) -> Point:
        """What a loop is told of the x that it asked for."""
        return self.evaluate(x)

    def differentiable(self, x: Array) -> Point:
        """What a solution at x reports, for its derivative."""
        return self.evaluate(x)

    def run(self, loop: Loop) -> Any:
        def turn(state: Any) -> Any:
            return loop.tell(state, self.point(loop.ask(state)))

        first = loop.first()
        return loop.result(control.while_loop(loop.going, turn, first, like=loop.going(first)))

    def call(self, function: Callable[..., T], *args: Any) -> T:
        return function(*args)

    def when(self, now: Array, change: Callable[[T], T], it: T) -> T:
        return control.when(now, change, it)
