"""The minimiser turned inside out: it asks for a point, and is told the value and gradient there.

The function then never enters a compiled program, so one program serves all those of a size. It
runs in the caller's thread and under the caller's JAX settings, while the minimiser has float64.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqn._api.minimize import _checked, _task
from jaxqn._api.options import as_scalar
from jaxqn._base.status import Status
from jaxqn._boundary.layout import as_start
from jaxqn._minimise.driver import Minimiser
from jaxqn._minimise.iterate import Ending, Iterate


class AskTell:
    """A solve with the `settings` of `jaxqn.minimize`, which goes one evaluation at a time."""

    def __init__(self, x0: np.ndarray, settings: Mapping[str, Any], nit: int = 0) -> None:
        options = {**settings, "value_and_grad": True}
        method = options.pop("method")
        with jax.enable_x64(True):
            task = _task(lambda x: (x[0], x), as_start(x0), (), method, _checked(method, options))
            self._minimiser = jax.device_put(task.algorithm)
            self._turn = _start(self._minimiser, x0, np.int32(nit))

    @property
    def status(self) -> Status:
        return Status(int(self._turn.it.status))

    @property
    def nit(self) -> int:
        return int(self._turn.it.nit)

    @property
    def njev(self) -> int:
        """The evaluations that it has been told."""
        return int(self._turn.it.nfev)

    def best(self) -> tuple[np.ndarray, float, np.ndarray]:
        """The iterate, with its value and gradient."""
        x, value, grad, *_ = self._turn.it.point
        return np.array(x), float(value), np.array(grad)

    def hess_inv(self) -> Any:
        """The inverse Hessian, with NumPy arrays."""
        with jax.enable_x64(True):
            return jax.tree.map(np.array, self._turn.it.learnt().curvature.hess_inv())

    def ask(self) -> np.ndarray:
        """The point to evaluate next."""
        return np.asarray(self._turn.next)

    def tell(self, value: float, grad: np.ndarray, remaining: float) -> None:
        """Take in the evaluation at that point, after which `remaining` more are allowed."""
        maxfev = as_scalar("maxfun", self.njev + 1 + remaining, np.int32)
        with jax.enable_x64(True):
            self._turn = _tell(self._minimiser, self._turn, np.float64(value), grad, maxfev)

    def restart(self) -> None:
        """Evaluate the iterate afresh, and go on with the same model and counts."""
        with jax.enable_x64(True):
            self._turn = _restart(self._minimiser, self._turn.it)


class _Turn(NamedTuple):
    it: Iterate
    next: Array


class _SingleTurn(Minimiser):
    """A minimiser that comes back after every evaluation."""

    def descend(self, it: Iterate, until: Array | None) -> tuple[Iterate, Ending]:
        return self._turn(it)


def _asking(minimiser: Minimiser, it: Iterate) -> _Turn:
    echo = dataclasses.replace(minimiser, evaluate=lambda x: it.point._replace(x=x))
    return _Turn(it, echo._try(it).point.x)


@jax.jit
def _start(minimiser: Minimiser, x: Array, nit: Array) -> _Turn:
    return _asking(minimiser, minimiser.start(x, None)._replace(nit=nit))


@jax.jit
def _restart(minimiser: Minimiser, it: Iterate) -> _Turn:
    fresh = minimiser.start(it.point.x, it.learnt())
    return _asking(minimiser, fresh._replace(nit=it.nit, nfev=it.nfev))


@jax.jit
def _tell(minimiser: Minimiser, turn: _Turn, value: Array, grad: Array, maxfev: Array) -> _Turn:
    point, problem = turn.it.point._replace(x=turn.next, fun=value, grad=grad), minimiser.problem
    problem = dataclasses.replace(problem, limits=problem.limits._replace(maxfev=maxfev))
    told = dataclasses.replace(minimiser, evaluate=lambda _: point, problem=problem)
    return _asking(minimiser, _SingleTurn(**vars(told)).advance(turn.it, None))
