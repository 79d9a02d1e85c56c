"""Gradients and Jacobians by finite differences, in NumPy, from points within the bounds."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

FORWARD, CENTRAL, COMPLEX = SCHEMES = ("2-point", "3-point", "cs")

Values = Callable[[Iterable[np.ndarray]], np.ndarray]  # f at each of some points
Vector = Callable[[np.ndarray], np.ndarray]  # a residual


# A step that does not suit a column of a Jacobian changes by up to this factor, at most this often.
RESIZING, MAX_RESIZINGS = 100.0, 6


def precision_of(values: np.ndarray) -> float:
    """The relative spacing of what a function returned, and at least that of float64."""
    inexact = values.dtype.kind in "fc"
    return float(max(np.finfo(float).eps, np.finfo(values.dtype).eps if inexact else 0))


class Parabolas(NamedTuple):
    """For each entry of x, the parabola through f at x and at two more points on that axis."""

    slope: np.ndarray
    curvature: np.ndarray
    change: np.ndarray  # the larger of the two changes in f


@dataclasses.dataclass(frozen=True)
class Differences:
    """A scheme, with its steps if they are chosen: `absolute`, or else `relative` to x."""

    scheme: str
    lower: np.ndarray
    upper: np.ndarray
    absolute: np.ndarray | None = None
    relative: np.ndarray | None = None

    @property
    def free(self) -> np.ndarray:
        """The entries whose bounds leave room for a step."""
        return ~np.isclose(self.lower, self.upper, rtol=8 * np.finfo(float).eps, atol=0)

    @property
    def cost(self) -> int:
        """The evaluations for one value with its gradient."""
        return 1 + int(self.free.sum()) * (2 if self.scheme == CENTRAL else 1)

    def steps(self, x: np.ndarray, precision: float) -> np.ndarray:
        """The signed steps. The default balances truncation against the `precision` of f."""
        outwards = np.where(x < 0, -1.0, 1.0)
        share = precision ** (1 / 3 if self.scheme == CENTRAL else 1 / 2)
        default = share * outwards * np.maximum(1, np.abs(x))
        chosen = self.absolute if self.relative is None else self.relative * x
        return default if chosen is None else np.where(x + chosen == x, default, chosen)

    def gradient(self, values: Values, x: np.ndarray, value: float, precision: float) -> np.ndarray:
        """The estimate at x, where f is `value`. It is zero in the entries that are not free."""
        steps, free = self.steps(x, precision), self.free
        if self.scheme == CENTRAL:
            return self.parabolas(values, x, value, steps, free).slope
        grad = np.zeros_like(x)
        if self.scheme == COMPLEX:
            grad[free] = values(_along_axes(x + 0j, x + 1j * steps, free)).imag / steps[free]
            return grad
        moved = self.clip(x + self.fitted(x, steps))
        there = values(_along_axes(x, moved, free)).real
        with np.errstate(all="ignore"):
            grad[free] = (there - value) / (moved - x)[free]
        return grad

    def parabolas(
        self, values: Values, x: np.ndarray, value: float, steps: np.ndarray, entries: np.ndarray
    ) -> Parabolas:
        """Step to both sides in these `entries` or, beside a bound, twice to one side."""
        ends = self._ends(x, steps)
        there = values(p for end in ends for p in _along_axes(x, end, entries)).real
        fit = np.zeros((3, x.size))
        with np.errstate(all="ignore"):
            rises = (there - value).reshape(2, -1)
            fit[:, entries] = _parabolas(*((end - x)[entries] for end in ends), *rises)
        return Parabolas(*fit)

    def jacobian(
        self, f: Vector, x: np.ndarray, value: np.ndarray, size: float, precision: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Jᵀ and each row's relative error, at an x where f is `value`, with terms of `size`."""
        rows, errors, noise = np.zeros((x.size, value.size)), np.zeros(x.size), precision * size
        for i in np.flatnonzero(self.free):
            # At the edge of f's domain, only one side will do.
            for limit in ({}, {"lower": x}, {"upper": x}):
                within = dataclasses.replace(self, **limit)  # type: ignore[arg-type]
                rows[i], errors[i] = within._slopes(f, x, value, int(i), noise, precision)
                if np.isfinite(rows[i]).all():
                    break
        # The terms may turn out far larger, as the phase of a sine does, and so their rounding.
        terms = np.max(np.abs(x) @ np.abs(rows))
        if RESIZING * size < terms < np.inf:
            return self.jacobian(f, x, value, terms, precision)
        return rows, errors

    def _slopes(
        self, f: Vector, x: np.ndarray, value: np.ndarray, i: int, noise: float, precision: float
    ) -> tuple[np.ndarray, float]:
        """One column, from a step that stands clear of the `noise`, and over which f is straight.

        The size of an entry is only a first guess at that: a time of 1.7e9 may matter to a second.
        """
        entry, plain = np.arange(x.size) == i, precision ** (1 / 3) * max(1, abs(x[i]))
        step = precision ** (1 / 3) * abs(x[i]) or plain
        chosen = self.absolute is not None or self.relative is not None
        step = abs(self.steps(x, precision)[i]) if chosen else step
        best, least = np.full_like(value, np.nan), 0.01
        for _ in range(MAX_RESIZINGS):
            ends = self._ends(x, np.full_like(x, step))
            there = [f(p) for end in ends for p in _along_axes(x, end, entry)]
            with np.errstate(all="ignore"):
                fit = _parabolas(*(end[i] - x[i] for end in ends), *(v - value for v in there))
                change = fit.change.max()
                blur, bent = noise / change, np.abs(fit.curvature).max() * step**2 / change
                # This would make the two errors equal.
                factor = np.nan_to_num(np.cbrt(blur / bent**2), nan=np.inf if change == 0 else 0)
            error = np.fmax(blur, bent**2)
            if error < least or not np.isfinite(best).all():
                best, least = fit.slope, np.fmin(least, error)
            step = max(np.clip(factor, 1 / RESIZING, RESIZING) * step, plain if change == 0 else 0)
            possible = 2 * np.spacing(abs(x[i])) < step < max(1, abs(x[i])) / 2
            if error <= precision**0.55 or 1 / 2 < factor < 2 or not possible or chosen:
                break
        return best, least

    def _ends(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = np.abs(steps) <= np.minimum(x - self.lower, self.upper - x)
        far = np.where(both, steps, self.fitted(x, 2 * steps))
        return self.clip(x + np.where(both, -far, far / 2)), self.clip(x + far)

    def fitted(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The steps. One that would cross a bound goes to the roomier side, cut to fit."""
        below, above, size = x - self.lower, self.upper - x, np.abs(steps)
        other = np.where(above >= below, np.minimum(size, above), -np.minimum(size, below))
        return np.where((-below <= steps) & (steps <= above), steps, other)

    def clip(self, x: np.ndarray) -> np.ndarray:
        """The nearest point within the bounds, which rounding may have crossed."""
        return np.clip(x, self.lower, self.upper)


def _parabolas(a: Any, b: Any, rise_a: np.ndarray, rise_b: np.ndarray) -> Parabolas:
    """Those that rise by so much at the distances a and b."""
    bend = (rise_b / b - rise_a / a) / (b - a)
    return Parabolas(rise_a / a - bend * a, 2 * bend, np.maximum(abs(rise_a), abs(rise_b)))


def _along_axes(x: np.ndarray, moved: np.ndarray, entries: np.ndarray) -> Iterator[np.ndarray]:
    for i in np.flatnonzero(entries):
        point = x.copy()
        point[i] = moved[i]
        yield point
