"""What the loop, its batching rule and its derivative ask of an algorithm."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

from jax import Array


class Point(NamedTuple):
    """An evaluation of the user's function. For equations, `fun` is the residual."""

    x: Array
    fun: Array
    grad: Any
    aux: Any
    sample: Any = None  # for least squares, the `residual` and what is known of its Jacobian


class Linearise(Protocol):
    """From x to a `Point` with a residual in `fun`, and Jᵀ in `grad`."""

    def __call__(self, x: Array) -> Point:
        """The form that has derivatives."""

    @property
    def in_loops(self) -> Callable[[Array], Point]:
        """The form for a solve."""


class Curvature(Protocol):
    """What a method has learnt: a named tuple or a dataclass of arrays."""

    def hess_inv(self) -> Any:
        """The inverse Hessian to report. The arrays may have leading batch axes."""


class Learnt(NamedTuple):
    """What one solve hands to the next."""

    curvature: Curvature
    fresh: Array  # it is only a guess, and has had no pair


class Iterate(Protocol):
    """What a solve carries from one turn to the next: a named tuple with at least these fields."""

    @property
    def point(self) -> Point: ...
    @property
    def nit(self) -> Array: ...
    @property
    def nfev(self) -> Array: ...
    @property
    def status(self) -> Array: ...
    @property
    def step_size(self) -> Array: ...

    def learnt(self) -> Learnt:
        """The model to report and to resume from."""

    def memory(self) -> Any:
        """The other fields that a next step needs: scalars, and vectors no longer than x."""

    def _replace(self, **fields: Any) -> Self: ...


It = TypeVar("It", bound=Iterate)


class Algorithm(Protocol[It]):
    """A problem with the method that solves it, as a pytree."""

    minimises: ClassVar[bool]  # a solution is a zero of `grad`; otherwise, of `fun`

    @property
    def evaluate(self) -> Callable[[Array], Point]:
        """The user's function."""

    @property
    def preconditioner(self) -> Callable[[Array], Array] | None:
        """The user's rough inverse of the Hessian or, for equations, of the Jacobian."""

    def differentiable(self, x: Array) -> Point:
        """All that is reported of a solution at x, for its derivative."""

    def start(self, x: Array, earlier: Learnt | None) -> It:
        """The iterate before the first evaluation."""

    def begin(self, it: It) -> It:
        """What precedes the loop. An algorithm that goes step by step evaluates its start here."""

    def advance(self, it: It, until: Array | None) -> It:
        """The iterate after more evaluations, which take `nit` no further than `until`."""

    def summary(self, it: It) -> tuple[Array, Array]:
        """The value and the gradient's norm, for a history or a progress bar."""

    def pin(self, point: Point) -> tuple[Array, Array | None]:
        """x with its active entries taken from their bounds, and the mask of the free ones."""
