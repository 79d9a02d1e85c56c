"""What the loop, its batching rule and its derivative ask of an algorithm."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

from jax import Array


class Point(NamedTuple):
    """An evaluation of the user's function. For equations, `fun` is the residual."""

    x: Array
    fun: Array
    grad: Any
    aux: Any


class Algorithm(Protocol):
    """A problem with the method that solves it, as a pytree.

    Its iterate is a NamedTuple with at least `point`, `nit`, `nfev`, `status` and `step_size`,
    and a method `learnt()` that gives a `Curvature`.
    """

    minimises: ClassVar[bool]  # a solution is a zero of `grad`; otherwise, of `fun`

    @property
    def evaluate(self) -> Callable[[Array], Point]:
        """The user's function."""

    def start(self, x: Array, earlier: Any) -> Any:
        """The iterate before the first evaluation, which learns from an `earlier` one, or None."""

    def turn(self, it: Any) -> Any:
        """The iterate after one more evaluation."""

    def summary(self, it: Any) -> tuple[Array, Array]:
        """The value and the gradient's norm, for a history or a progress bar."""

    def pin(self, point: Point) -> tuple[Array, Array | None]:
        """x with its active entries taken from their bounds, and the mask of the free ones."""
