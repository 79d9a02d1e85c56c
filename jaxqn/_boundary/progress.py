"""Progress bars on standard error: one driven from inside compiled code, and one for a batch."""

import contextlib
import dataclasses
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn._base.pytree import pytree
from jaxqn._base.status import describe

WIDTH = 20
SECONDS_BETWEEN_DRAWS = 0.1


@pytree
@dataclasses.dataclass(frozen=True)
class ProgressBar:
    """One line, redrawn: the share of `maxiter` used, the value and the gradient's norm."""

    maxiter: Array

    def __call__(self, nit: Array, fun: Array, grad_norm: Array) -> None:
        jax.debug.callback(_redraw, self.maxiter, nit, fun, grad_norm)

    def close(self, nit: Array, fun: Array, grad_norm: Array, status: Array) -> None:
        """Draw the last line. A batch gets one, for its worst entries."""
        _close(self.maxiter, nit, fun, grad_norm, status)


@jax.custom_batching.custom_vmap
def _close(*values: Array) -> tuple[()]:
    jax.debug.callback(_finish, *values)
    return ()


@_close.def_vmap
def _close_batch(size: int, batched: Any, *values: Array) -> tuple[tuple[()], tuple[()]]:
    return (() if size == 0 else _close(*values)), ()


def _bar(done: int, total: int) -> str:
    return f"\r[{'#' * int(WIDTH * (done / max(total, 1))):<{WIDTH}}]"


def _line(*values: Any) -> str:
    maxiter, nit, fun, grad_norm = (np.max(value) for value in values)
    return (
        f"{_bar(nit, maxiter)} iteration {nit}/{maxiter}  f = {fun: .6e}  |grad| = {grad_norm:.2e}"
    )


_last_draw = -np.inf


def _redraw(*values: Any) -> None:
    global _last_draw
    if time.monotonic() - _last_draw >= SECONDS_BETWEEN_DRAWS:
        _last_draw = time.monotonic()
        print(_line(*map(np.asarray, values)), end="", file=sys.stderr, flush=True)


def _finish(*values: Any) -> None:
    *numbers, status = map(np.asarray, values)
    print(_line(*numbers), describe(status), sep="  ", file=sys.stderr, flush=True)


@contextlib.contextmanager
def counting(total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of problems that have just been solved."""
    done, start = 0, time.monotonic()
    drawn = start

    def draw(end: str) -> None:
        line = f"{_bar(done, total)} {done}/{total}  {time.monotonic() - start:.1f} s"
        if shown:
            print(line, end=end, file=sys.stderr, flush=True)

    def advance(count: int) -> None:
        nonlocal done, drawn
        done += count
        if time.monotonic() - drawn >= SECONDS_BETWEEN_DRAWS:
            drawn = time.monotonic()
            draw("")

    draw("")
    try:
        yield advance
    finally:
        draw("\n")
