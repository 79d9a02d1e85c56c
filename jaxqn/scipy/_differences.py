"""Gradients by finite differences, in NumPy, from points that never leave the bounds."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

FORWARD, CENTRAL, COMPLEX = SCHEMES = ("2-point", "3-point", "cs")

Values = Callable[[Iterable[np.ndarray]], np.ndarray]  # f at each of some points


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
        both = np.abs(steps) <= np.minimum(x - self.lower, self.upper - x)
        far = np.where(both, steps, self.fitted(x, 2 * steps))
        ends = self.clip(x + np.where(both, -far, far / 2)), self.clip(x + far)
        there = values(p for end in ends for p in _along_axes(x, end, entries)).real
        a, b = ((end - x)[entries] for end in ends)
        fit = np.zeros((3, x.size))
        with np.errstate(all="ignore"):
            rise_a, rise_b = (there - value).reshape(2, -1)
            bend = (rise_b / b - rise_a / a) / (b - a)
            fit[:, entries] = rise_a / a - bend * a, 2 * bend, np.maximum(abs(rise_a), abs(rise_b))
        return Parabolas(*fit)

    def fitted(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The steps. One that would cross a bound goes to the roomier side, cut to fit."""
        below, above, size = x - self.lower, self.upper - x, np.abs(steps)
        other = np.where(above >= below, np.minimum(size, above), -np.minimum(size, below))
        return np.where((-below <= steps) & (steps <= above), steps, other)

    def clip(self, x: np.ndarray) -> np.ndarray:
        """The nearest point within the bounds, which rounding may have crossed."""
        return np.clip(x, self.lower, self.upper)


def _along_axes(x: np.ndarray, moved: np.ndarray, entries: np.ndarray) -> Iterator[np.ndarray]:
    for i in np.flatnonzero(entries):
        point = x.copy()
        point[i] = moved[i]
        yield point
