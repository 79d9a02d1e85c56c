"""What the driver asks of a method: a model of curvature."""

import abc
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxqn._arrays import divide, dot
from jaxqn._core import scaling
from jaxqn._core.search import LineSearch, Wolfe

# Powell's damping makes yᵀs this share of sᵀBs.
DAMPING = 0.2


class Secant(NamedTuple):
    """A step and what it showed. Unless `usable`, an update must not learn from it."""

    s: Array  # x₊ - x
    y: Array  # g₊ - g
    ys: Array
    sBs: Array  # the model's curvature along s; equal to yᵀs where it is not known
    usable: Array
    first: Array  # the first pair since a restart, so the model's scale is a guess

    def damped(self, Bs: Array) -> "Secant":
        """The pair with y moved towards Bs, if that is needed to make yᵀs positive."""
        sBs = dot(self.s, Bs)
        weight = (1 - DAMPING) * divide(sBs, sBs - self.ys)
        y = jnp.where(self.ys > 0, self.y, weight * self.y + (1 - weight) * Bs)
        return self._replace(y=y, ys=dot(y, self.s))


class Curvature(Protocol):
    """What a model has learnt: a pytree of arrays, stored in `QNState`."""

    def hess_inv(self) -> Any:
        """The inverse Hessian to report. The arrays may have leading batch axes."""


class Model(abc.ABC):
    """A method. Subclasses are frozen dataclasses and pytrees, and hold no state of a solve."""

    dense: ClassVar[bool] = True  # stores n² numbers
    definite: ClassVar[bool] = True  # can only use pairs with yᵀs > 0
    self_starting: ClassVar[bool] = False  # `init` needs no `restart` to give a first direction
    exact: ClassVar[bool] = False  # its step's length can be trusted, however long
    refuses: ClassVar[tuple[str, ...]] = ()  # the options that it cannot honour
    default_search: ClassVar[LineSearch] = Wolfe(1e-4, 0.9)

    @abc.abstractmethod
    def init(self, x: Array, hess_inv0: Array | None) -> Any:
        """The curvature before any step. `hess_inv0` is a diagonal or a matrix."""

    @abc.abstractmethod
    def restart(self, curvature: Any, diagonal: Array, now: Array) -> Any:
        """If `now`, forget everything and take `diagonal` as the inverse Hessian."""

    @abc.abstractmethod
    def update(self, curvature: Any, pair: Secant, x: Array, resize: bool) -> Any:
        """Learn from a step to x. Unless `resize`, apply the textbook formula and nothing else."""

    @abc.abstractmethod
    def direction(self, curvature: Any, grad: Array) -> Array:
        """The model's step, such as -Hg."""

    def first_trial(self, guess: Array) -> Array:
        """The step length to try first, given the one that would repeat the last decrease."""
        return jnp.minimum(1, guess)

    def guess(
        self, fresh: Array, slope: Array, length: Array, decrease: Array, last_length: Array
    ) -> Array:
        """A safe step along a direction of this slope and relative length, given the last step."""
        alpha = scaling.repeat_decrease(decrease, slope)
        alpha = jnp.where(fresh, jnp.minimum(1, alpha), self.first_trial(alpha))
        return (
            alpha if self.exact else jnp.minimum(alpha, scaling.longest_step(length, last_length))
        )
