"""Run a solve while ordinary Python watches each iterate.

Outside `jit`, Python itself drives the steps. The callback then runs in the caller's thread, where
it may use JAX or draw a figure, and its exceptions keep their types.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback

from jaxqn._api.minimize import _checked, _task, minimize
from jaxqn._api.solve import Task
from jaxqn._api.state import QNState
from jaxqn._base.status import Status
from jaxqn._boundary.jaxpr.cache import is_traced
from jaxqn._boundary.start import as_start
from jaxqn.scipy._result import Outcome, scipys_result


class Watcher:
    """The user's `callback`, and the list that `return_all` asks for."""

    def __init__(self, callback: Callable[..., Any] | None, return_all: bool) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, but got {callback!r:.80}.")
        self._callback = callback
        self._wants_result = _parameter_names(callback) == ["intermediate_result"]
        self.iterates: list[np.ndarray] | None = [] if return_all else None

    @property
    def is_idle(self) -> bool:
        return self._callback is None and self.iterates is None

    def forget(self) -> None:
        """Drop the iterates of a solve that was thrown away."""
        if self.iterates is not None:
            self.iterates.clear()

    def begin(self, x: Any) -> None:
        """See the start, unless a solve merely goes on from there."""
        if self.iterates is not None and not self.iterates:
            self.iterates.append(np.array(x))

    def __call__(self, x: Any, fun: Any) -> np.bool_:
        """See an iterate. True stops the solve."""
        if self.iterates is not None:
            self.iterates.append(np.array(x))
        if self._callback is None:
            return np.False_
        x, fun = np.array(x), np.asarray(fun)[()]
        try:
            if self._wants_result:
                self._callback(intermediate_result=scipys_result()(x=x, fun=fun))
            else:
                self._callback(x)
        except StopIteration:
            return np.True_
        return np.False_


def solve(
    f: Callable[[Array], Any], x0: Array, settings: Mapping[str, Any], watcher: Watcher
) -> Outcome:
    """Minimise an f that JAX can trace."""
    if watcher.is_idle:
        return Outcome.of(minimize(f, x0, **settings).state)

    # A `Solver` would trace f again at every step, and its `Task` traces it once.
    method, options = settings["method"], {k: v for k, v in settings.items() if k != "method"}
    task = _task(f, as_start(x0), (), method, _checked(method, options))
    state = task.init()
    if not is_traced(state):
        return _step_through(task, state, watcher)
    if watcher.iterates is not None:
        raise ValueError(
            "return_all makes a list of unknown length, which jit, vmap and grad cannot hold. "
            'Use jaxqn.minimize with history="full".'
        )
    _refuse_batch(state.status)

    def ask_host(state: QNState) -> Array:
        return io_callback(watcher, jax.ShapeDtypeStruct((), bool), state.x, state.fun)

    return Outcome.of(minimize(f, x0, callback=ask_host, **settings).state)


@jax.custom_batching.custom_vmap
def _refuse_batch(status: Array) -> Array:
    """Raise under `vmap`. A batching rule also sees a `vmap` that lies outside a `jit`."""
    return status


@_refuse_batch.def_vmap
def _(*_: Any) -> NoReturn:
    raise ValueError(
        "callback cannot run under vmap, since it is Python for one problem. Loop over the "
        "problems, or use the traced callback of jaxqn.minimize."
    )


def _step_through(task: Task, state: QNState, watcher: Watcher) -> Outcome:
    watcher.begin(state.x)
    while int(state.status) == Status.RUNNING:
        before, state = int(state.nit), task.step(state)
        if int(state.nit) == before:
            break
        if watcher(state.x, state.fun):
            return Outcome.of(state)._replace(reason=jnp.int32(Status.STOPPED))
    return Outcome.of(state)


def _parameter_names(function: Callable[..., Any] | None) -> list[str]:
    try:
        return [] if function is None else list(inspect.signature(function).parameters)
    except ValueError:  # some built-in functions have no signature
        return []
