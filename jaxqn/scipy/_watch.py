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
from jaxqn._boundary.layout import as_start

Watcher = Callable[[Any, Any], np.bool_]  # of x and its value; true stops the solve


class IntermediateResult(dict[str, Any]):
    """`x` and `fun` after an iteration, by key or by attribute."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"An intermediate result has x and fun, but no {name}.")
        return self[name]


def solve(
    f: Callable[[Array], Any],
    x0: Array,
    settings: Mapping[str, Any],
    callback: Callable[..., Any] | None,
    return_all: bool,
) -> tuple[QNState, Array, list[np.ndarray] | None]:
    """The last state, the `Status` that ended the solve and, with `return_all`, every iterate."""
    if callback is None and not return_all:
        result = minimize(f, x0, **settings)
        return result.state, result.status, None

    stops = _as_watcher(callback)
    # A `Solver` would trace f again at every step, and its `Task` traces it once.
    method, options = settings["method"], {k: v for k, v in settings.items() if k != "method"}
    task = _task(f, as_start(x0), (), method, _checked(method, options))
    state = task.init()
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(state)):
        return _step_through(task, state, stops, return_all)
    if return_all:
        raise ValueError(
            "return_all makes a list of unknown length, which jit, vmap and grad cannot hold. "
            'Use jaxqn.minimize with history="full".'
        )
    _refuse_batch(state.status)

    def ask_host(state: QNState) -> Array:
        return io_callback(stops, jax.ShapeDtypeStruct((), bool), state.x, state.fun)

    result = minimize(f, x0, callback=ask_host, **settings)
    return result.state, result.status, None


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


def _step_through(
    task: Task, state: QNState, stops: Watcher, return_all: bool
) -> tuple[QNState, Array, list[np.ndarray] | None]:
    iterates = [np.array(state.x)] if return_all else None
    while int(state.status) == Status.RUNNING:
        before, state = int(state.nit), task.step(state)
        if int(state.nit) == before:
            break
        if iterates is not None:
            iterates.append(np.array(state.x))
        if stops(state.x, state.fun):
            return state, jnp.int32(Status.STOPPED), iterates
    return state, state.status, iterates


def _as_watcher(callback: Callable[..., Any] | None) -> Watcher:
    if callback is None:
        return lambda x, fun: np.False_
    if not callable(callback):
        raise TypeError(f"callback must be a function, but got {callback!r:.80}.")
    wants_result = _parameter_names(callback) == ["intermediate_result"]

    def stops(x: Any, fun: Any) -> np.bool_:
        x, fun = np.array(x), np.asarray(fun)[()]
        try:
            if wants_result:
                callback(intermediate_result=IntermediateResult(x=x, fun=fun))
            else:
                callback(x)
        except StopIteration:
            return np.True_
        return np.False_

    return stops


def _parameter_names(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # some built-in functions have no signature
        return []
