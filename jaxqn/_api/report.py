"""States and results as text. A fit is a table, also in HTML."""

import html
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqn._base.status import MESSAGES, Status, describe
from jaxqn._boundary.jaxpr.cache import is_traced
from jaxqn._boundary.names import leaf_names, printable

# A report has at most this many rows of unknowns, and names at most this many correlations.
MOST_ROWS, MOST_PAIRS = 40, 6
STRONG = 0.7


def is_concrete(leaf: Any) -> bool:
    """Whether `leaf` is an array whose values can be read."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and not is_traced(leaf)


def is_single(state: Any) -> bool:
    """Whether this is the state of one problem, with values that can be read."""
    return not is_traced(state) and is_concrete(state.status) and not state.status.ndim


def report(title: str, state: Any, **more: Any) -> str:
    """A few lines on a state, or on a batch of them."""
    if is_traced(state) or not is_concrete(state.status):
        return f"{title}(status={state.status}, x={state.x})"
    status, nit, nfev = (np.asarray(v) for v in (state.status, state.nit, state.nfev))
    if status.size == 0:
        return f"{title} of 0 problems"
    if status.ndim:
        return (
            f"{title} of {status.size} problems: {describe(status)}\n"
            f"  nit:  median {np.median(nit):g}, most {nit.max()}\n"
            f"  nfev: median {np.median(nfev):g}, most {nfev.max()}"
        )
    fields = {"x": state.x, "fun": state.fun, **more, "nit": nit, "nfev": nfev}
    with np.printoptions(threshold=12, edgeitems=3):
        lines = [line for name, value in fields.items() for line in _field(name, value)]
    return "\n".join([_heading(title, status), *lines])


def _heading(title: str, status: Any) -> str:
    return f"{title}: {describe(np.asarray(status))}. {MESSAGES[Status(int(status))]}"


def _field(name: str, tree: Any) -> Iterator[str]:
    if jax.tree_util.all_leaves([tree]):
        yield f"  {name + ':':<5} {tree!s:.600}"
        return
    yield f"  {name}:"
    leaves = jax.tree.leaves(tree)
    for label, leaf in zip(
        map(printable, leaf_names(tree, name)), leaves[:MOST_ROWS], strict=False
    ):
        yield f"    {label}: {leaf!s:.300}".replace("\n", "\n" + " " * (len(label) + 6))
    if len(leaves) > MOST_ROWS:
        yield f"    and {len(leaves) - MOST_ROWS} more"


class Table(NamedTuple):
    """One fit, over the flat vector."""

    state: Any
    labels: list[str]
    values: np.ndarray
    errors: np.ndarray
    covariance: np.ndarray
    fixed: np.ndarray
    resting: np.ndarray  # on a bound
    squares: float
    dof: int

    def text(self) -> str:
        rows = list(self._rows())
        name, value, error, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [f"{a:<{name}}  {b:>{value}}  {c:>{error}}  {d}".rstrip() for a, b, c, d in rows]
        return "\n  ".join([_heading("Fit", self.state.status), *lines, *self._notes()])

    def html(self) -> str:
        def tagged(tag: str, texts: Any) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        head, *body = self._rows()
        rows = "".join(f"<tr>{tagged('td', row)}</tr>" for row in body)
        table = f"<table><thead><tr>{tagged('th', head)}</tr></thead><tbody>{rows}</tbody></table>"
        return (
            tagged("p", [_heading("Fit", self.state.status)]) + table + tagged("p", self._notes())
        )

    def _rows(self) -> Iterator[tuple[str, ...]]:
        yield "name", "value", "error", ""
        for i, label in enumerate(self.labels[:MOST_ROWS]):
            notes = {
                "fixed": self.fixed[i],
                "on a bound": self.resting[i] and not self.fixed[i],
                "undetermined": np.isinf(self.errors[i]),
            }
            note = ", ".join(text for text, holds in notes.items() if holds)
            yield label, *_rounded(float(self.values[i]), float(self.errors[i])), note
        if len(self.labels) > MOST_ROWS:
            yield f"and {len(self.labels) - MOST_ROWS} more", "", "", ""

    def _notes(self) -> Iterator[str]:
        reduced = f"{self.squares / self.dof:.4g}" if self.dof > 0 else "undefined"
        yield f"reduced χ²: {reduced}, with {self.dof} degrees of freedom"
        with np.errstate(all="ignore"):
            r = np.triu(self.covariance / self.errors[:, None] / self.errors[None, :], 1)
        pairs = sorted(
            zip(*np.nonzero(np.isfinite(r) & (np.abs(r) >= STRONG)), strict=True),
            key=lambda pair: -abs(r[pair]),
        )
        for i, j in itertools.islice(pairs, MOST_PAIRS):
            yield f"correlation of {self.labels[i]} and {self.labels[j]}: {r[i, j]:+.3f}"
        if len(pairs) > MOST_PAIRS:
            yield f"and {len(pairs) - MOST_PAIRS} more correlations of at least {STRONG}"
        yield f"nit: {self.state.nit}, nfev: {self.state.nfev}"


def _rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two digits, and the value to the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}", f"{error:.2g}"
    first = int(f"{error:.1e}".partition("e")[2])
    size = max(first, math.floor(math.log10(abs(value)))) if value else first
    place = max(first - 1, size - 15)
    if -5 <= first <= 5:
        digits = max(-place, 0)
        return (
            f"{round(value, -place) + 0.0:.{digits}f}",
            f"{round(error, 1 - first):.{max(1 - first, 0)}f}",
        )
    return f"{value / 10.0**size:.{size - place}f}e{size:+03d}", f"{error:.1e}"
