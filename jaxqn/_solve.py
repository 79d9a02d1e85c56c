"""Run any algorithm on the user's pytree: compiled once, batched well, and differentiable."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._boundary.batching import with_batching_rule
from jaxqn._boundary.capture import capture
from jaxqn._boundary.implicit import with_implicit_derivative
from jaxqn._boundary.layout import Layout, Split
from jaxqn._boundary.objective import explaining_tracers, flat_like
from jaxqn._boundary.progress import ProgressBar
from jaxqn._core.loop import Watchers, run
from jaxqn._core.protocol import Algorithm, Point
from jaxqn._state import History, QNState, Result


class _Unflattened(NamedTuple):
    """A `Point` with x and its gradient as lists of leaves."""

    x: list[Array]
    fun: Array
    grad: list[Array] | None
    aux: Split


@dataclasses.dataclass(frozen=True)
class Task:
    """An algorithm, with the user's view of it: the start, and who watches."""

    algorithm: Algorithm
    x: Split
    options: Mapping[str, Any]  # read here: state, history, callback and progress
    maxiter: Array
    residual: Split | None = None  # for equations, a tree shaped like theirs

    def solve(self) -> Result:
        """Run to the end."""
        layout = Layout.of(self.x)
        it, history = _solve(
            layout, self.algorithm, self._watchers(), layout.unknowns(self.x), self._earlier()
        )
        if history is not None:
            x = history.x and layout.only(self.x, history.x).tree
            history = History(*history._replace(x=x))
        return Result(self._state(it), history)

    def init(self) -> QNState:
        """Evaluate the start."""
        layout = Layout.of(self.x)
        return self._state(_init(layout, self.algorithm, layout.unknowns(self.x), self._earlier()))

    def step(self, state: QNState) -> QNState:
        """Run to the next accepted step."""
        layout = Layout.of(self.x)
        self._check_resumable(state)
        x, grad = layout.unknowns(state._x), layout.unknowns(state._grad)
        it = state._iterate._replace(point=_Unflattened(x, state.fun, grad, state._aux))
        return self._state(_step(layout, self.algorithm, self._watchers(), it))

    def _state(self, it: Any) -> QNState:
        layout, (x, fun, grad, aux) = Layout.of(self.x), it.point
        if self.residual is None:
            fun, grad = Split.of(fun), layout.only(self.x, grad)
        else:
            fun = Layout.of(self.residual).fill(
                self.residual, Layout.of(self.residual).unflatten(fun)
            )
            grad = Split.of(None)
        return QNState(layout.fill(self.x, x), fun, grad, aux, it._replace(point=None))

    def _blank_iterate(self) -> Any:
        return _start.eval_shape(self.algorithm, flat_like(Layout.of(self.x), self.x))

    def _earlier(self) -> Any:
        """The iterate of the `state` option."""
        state = self.options["state"]
        if state is None:
            return None
        if self.options["hess_inv0"] is not None:
            raise ValueError("state and hess_inv0 both give the first curvature. Pass only one.")
        self._check_resumable(state)
        return state._iterate

    def _check_resumable(self, state: Any) -> None:
        if not isinstance(state, QNState):
            raise TypeError(
                f"state must be a QNState, such as result.state, not {type(state).__name__}."
            )

        def shapes(it: Any) -> Any:
            leaves, structure = jax.tree.flatten(it.curvature)
            return type(it), structure, [leaf.shape for leaf in leaves]

        if shapes(state._iterate) != shapes(self._blank_iterate()):
            raise ValueError(
                "state comes from another method, memory or number of unknowns, or from a batch. "
                "Match those, map over the state with jax.vmap, or leave it out."
            )

    def _watchers(self) -> Watchers:
        history, callback = self.options["history"], self.options["callback"]
        if history and isinstance(self.maxiter, jax.core.Tracer):
            raise ValueError("history needs a concrete maxiter for its length. Pass a Python int.")
        return Watchers(
            callback=None if callback is None else self._capture_callback(callback),
            progress=ProgressBar(self.maxiter) if self.options["progress"] else None,
            rows=int(self.maxiter) + 1 if history else 0,
            record_x=history == "full",
        )

    def _capture_callback(self, callback: Any) -> Any:
        def stops(_: None, it: Any) -> Array:
            answer = callback(self._state(_unflatten(Layout.of(self.x), it)))
            if answer is not None and jnp.ndim(answer) != 0:
                raise TypeError("callback must return None or one boolean. Use jnp.any or jnp.all.")
            return jnp.asarray(False if answer is None else answer, bool)

        if not callable(callback):
            raise TypeError(f"callback must be a function of the state, not {callback!r:.80}.")
        with explaining_tracers("callback"):
            return capture(stops, None, self._blank_iterate())


def _unflatten(layout: Layout, it: Any) -> Any:
    x, fun, grad, aux = it.point
    # The flat gradient points uphill; for a complex leaf, jax.grad gives its conjugate.
    grad = None if grad is None else [jnp.conj(leaf) for leaf in layout.unflatten(grad)]
    return it._replace(point=_Unflattened(layout.unflatten(x), fun, grad, aux))


@jax.jit
def _start(algorithm: Algorithm, x: Array) -> Any:
    return algorithm.start(x, None)


@with_implicit_derivative
@with_batching_rule
@jax.jit
def _run_to_end(algorithm: Algorithm, watchers: Watchers, x: Array, earlier: Any) -> Any:
    return run(algorithm, watchers, algorithm.start(x, earlier))


def _in_dtype(earlier: Any, dtype: Any) -> Any:
    """An earlier iterate in today's precision, so that float64 can polish a float32 solve."""
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, earlier)


@jax.jit(static_argnums=0)
def _solve(
    layout: Layout, algorithm: Algorithm, watchers: Watchers, unknowns: list[Any], earlier: Any
) -> Any:
    x = layout.flatten(unknowns)
    it, history = _run_to_end(algorithm, watchers, x, _in_dtype(earlier, x.dtype))
    if isinstance(watchers.progress, ProgressBar):
        watchers.progress.close(it.nit, *jax.lax.stop_gradient(algorithm.summary(it)), it.status)
    if history is not None and history.x is not None:
        history = history._replace(x=layout.unflatten(history.x))
    return _unflatten(layout, it), history


@jax.jit(static_argnums=0)
def _init(layout: Layout, algorithm: Algorithm, unknowns: list[Any], earlier: Any) -> Any:
    x = layout.flatten(unknowns)
    return _unflatten(layout, algorithm.turn(algorithm.start(x, _in_dtype(earlier, x.dtype))))


@jax.jit(static_argnums=0)
def _step(layout: Layout, algorithm: Algorithm, watchers: Watchers, it: Any) -> Any:
    x, fun, grad, aux = it.point
    point = Point(layout.flatten(x), fun, layout.flatten([jnp.conj(leaf) for leaf in grad]), aux)
    it, _ = run(algorithm, watchers, it._replace(point=point), until=it.nit + 1)
    return _unflatten(layout, it)
