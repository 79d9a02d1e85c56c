"""The loop around any algorithm, and those who watch it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxqn._base import control
from jaxqn._base.arrays import store_row
from jaxqn._base.protocol import Algorithm, It, Iterate
from jaxqn._base.pytree import STATIC, pytree
from jaxqn._base.status import Status, is_success


class Row(NamedTuple):
    """What a history records of one iterate; stacked, the history itself."""

    fun: Array
    grad_norm: Array
    step_size: Array
    nfev: Array
    x: Any


@pytree
@dataclasses.dataclass(frozen=True)
class Watchers:
    """Who sees each accepted step."""

    callback: Callable[[Any], Array] | None = None  # of the iterate; true stops the solve
    progress: Callable[[Array, Array, Array], None] | None = None  # of nit, fun and grad_norm
    rows: int = dataclasses.field(default=0, metadata=STATIC)  # of history
    record_x: bool = dataclasses.field(default=False, metadata=STATIC)


def run(
    algorithm: Algorithm[It], watchers: Watchers, it: It, until: Array | None = None
) -> tuple[It, Row | None]:
    """Go on until the solve stops or `nit` reaches `until`. Returns `it` and the history."""
    notified = watchers.callback is not None or watchers.progress is not None

    def row(it: It) -> Row:
        x = it.point.x if watchers.record_x else None
        return Row(*algorithm.summary(it), it.step_size, it.nfev, x)

    def running(carry: tuple[It, Row | None]) -> Array:
        it, _ = carry
        unfinished = it.status == Status.RUNNING.value
        return unfinished if until is None else unfinished & (it.nit < until)

    def advance(carry: tuple[It, Row | None]) -> tuple[It, Row | None]:
        before, history = carry
        it = algorithm.advance(before, before.nit + 1 if notified or watchers.rows else until)
        stepped = it.nit > before.nit
        if notified:
            # In lockstep, a problem that has finished takes turns too.
            news = watchers, it, algorithm.summary(it), stepped & running(carry)
            # Under vmap a `cond` runs both branches, so effects take one problem at a time.
            has_effects = jax.make_jaxpr(lambda: _notify(*news))().effects
            it = it._replace(status=(sequential_vmap(_notify) if has_effects else _notify)(*news))
        if history is not None:
            new = stepped | (before.nfev == 0)
            history = jax.tree.map(lambda a, v: store_row(a, it.nit, v, new), history, row(it))
        return it, history

    it = algorithm.begin(it)
    blank = (
        jax.tree.map(lambda v: lax.broadcast(v, (watchers.rows,)), row(it))
        if watchers.rows
        else None
    )
    it, history = control.while_loop(running, advance, (it, blank), like=it.point.x)
    # Padding repeats the last iterate, since NaN would trip jax_debug_nans.
    unused = jnp.arange(watchers.rows, dtype=jnp.int32) > it.nit

    def pad(rows: Array) -> Array:
        last = lax.dynamic_index_in_dim(rows, it.nit)
        return jnp.where(lax.expand_dims(unused, range(1, rows.ndim)), last, rows)

    return it, jax.tree.map(pad, history)


def _notify(watchers: Watchers, it: Iterate, summary: tuple[Array, Array], now: Array) -> Array:
    """If `now`, show a step to the watchers. Returns the status, which the callback may change."""

    def show() -> Array:
        if watchers.progress is not None:
            watchers.progress(it.nit, *summary)
        if watchers.callback is None:
            return it.status
        stop = watchers.callback(it) & ~is_success(it.status)
        return jnp.where(stop, Status.STOPPED.value, it.status)

    return control.cond(now, show, lambda: it.status)
