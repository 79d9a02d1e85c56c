"""The user's `fun` and `jac`: for JAX to trace, or to call on the host with NumPy arrays."""

import contextlib
import dataclasses
import functools
import multiprocessing
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._boundary.jaxpr.cache import is_traced
from jaxqn._host.differences import SCHEMES, precision_of

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Untraceable(Exception):
    """The user's code did not get through a trace. What it raised, if anything, is the cause."""


@dataclasses.dataclass(frozen=True)
class Objective:
    """`fun`, `jac` and `args`, as `minimize` takes them."""

    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...]

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                f"fun must be a function, but got {self.fun!r:.80}. The order is (fun, x0)."
            )
        named = isinstance(self.jac, str) and self.jac in SCHEMES
        if not (self.has_gradient or named or self.jac is None or self.jac is False):
            raise ValueError(
                f"jac must be a function, a boolean, None or one of {SCHEMES}, but got "
                f"{self.jac!r:.80}."
            )

    @property
    def has_gradient(self) -> bool:
        """Whether the user gives the gradient."""
        return self.jac is True or callable(self.jac)

    def call(self, x: Any, gradient: bool = True) -> tuple[Any, ...]:
        """The value and, if asked for, any `gradient` of the user's."""
        output = self.fun(x.copy(), *self.args)
        if self.jac is True:
            return _as_pair(output)[: 1 + gradient]
        return (output, self.jac(x, *self.args)) if gradient and callable(self.jac) else (output,)

    def traced(self, x: Array) -> Any:
        """The value at a tracer, with the user's gradient if there is one.

        `args` stay concrete, for a `fun` that branches on one or gives it to NumPy.
        """
        try:
            output = self.fun(x, *self.args)
            if callable(self.jac):
                output = output, self.jac(x, *self.args)
        except Exception as error:
            raise Untraceable from error
        # A function that catches its own errors, and returns a penalty, would pass for a constant.
        if not is_traced(output):
            raise Untraceable
        if not self.has_gradient:
            return output
        value, grad = _as_pair(output)
        return value, jnp.atleast_1d(jnp.asarray(grad))


def _in_turn(function: Callable[[Any], Any], points: Iterable[Any]) -> list[Any]:
    # `map` would take a StopIteration from the function for the end of the points.
    return [function(point) for point in points]


class HostObjective:
    """Calls an objective with NumPy arrays of its own, checks what it returns, and counts."""

    def __init__(self, objective: Objective, mapper: Map = _in_turn) -> None:
        self._objective, self._map = objective, mapper
        self._fun = functools.partial(_call, objective.fun, objective.args)
        self.nfev = 0
        self.precision = float(np.finfo(float).eps)  # of the coarsest value so far

    def value(self, x: np.ndarray) -> float:
        """The value at x."""
        return float(self._counted(self._fun(x)).real)

    def values(self, points: Iterable[np.ndarray]) -> np.ndarray:
        """The values at many points, which the workers share."""
        return np.array([self._counted(output) for output in self._map(self._fun, points)])

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the user's own gradient."""
        jac, args = self._objective.jac, self._objective.args
        value, grad = _as_pair(self._fun(x)) if jac is True else (self._fun(x), _call(jac, args, x))
        grad = np.array(grad, float).ravel()
        if grad.shape != x.shape:
            raise ValueError(
                f"The gradient must have the {x.size} entries of x, but it has {grad.size}."
            )
        return float(self._counted(value).real), grad

    def _counted(self, output: Any) -> Any:
        self.nfev += 1
        value = np.asarray(None if isinstance(output, tuple) and len(output) > 1 else output)
        if value.size != 1 or not isinstance(value.item(), numbers.Number):
            raise ValueError(
                f"fun must return a scalar value, but it returned {output!r:.80}. Reduce an array "
                "to one number, or pass jac=True if it returns (value, grad)."
            )
        self.precision = max(self.precision, precision_of(value))
        return value.astype(complex if value.dtype.kind == "c" else float).ravel()[0]


@contextlib.contextmanager
def as_map(workers: Any) -> Iterator[Map]:
    """The `workers` option as a function like `map`."""
    if callable(workers):
        yield workers
    elif workers is None or workers == 1:
        yield _in_turn
    elif isinstance(workers, numbers.Integral) and (int(workers) > 1 or workers == -1):
        # A fork of a process that runs JAX's threads can deadlock.
        with multiprocessing.get_context("spawn").Pool(
            None if workers == -1 else int(workers)
        ) as p:
            yield p.map
    else:
        raise ValueError(
            "workers must be a function like map, a number of processes, or -1 for one on each "
            f"core, but got {workers!r:.80}."
        )


def _call(function: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    try:
        return function(x.copy(), *args)
    except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "fun cannot be traced, yet it reads a traced value. Under jit or vmap, pass that value "
            'in args. If fun kept it from the attempt to trace it, pass options={"trace": False}.'
        ) from error


def _as_pair(output: Any) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"With jac=True, fun must return (value, grad), but it returned {output!r:.80}. "
            "Return the pair, or leave jac out."
        )
    return output[0], output[1]
