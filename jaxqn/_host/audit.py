"""A second opinion on a gradient from finite differences.

A step that is lost in the noise of f gives a gradient of zero, or of anything, and a forward step
is biased. Either can meet a tolerance far from a minimum. So where a solve ends, the noise is
measured, and the gradient is taken again by central steps that stand clear of it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxqn._base.status import Status
from jaxqn._host.differences import CENTRAL, Differences, Parabolas, Values
from jaxqn._problem.thresholds import ROUGHEST

# A step must change f by this many times its noise.
CLEARANCE = 1000
# One that does not grows by this factor, up to this share of max(1, |x|).
WIDENING, WIDEST = 8, 0.5
# A minimum within this share of a step of x is as near as such steps can place it.
RESOLUTION = 1e-3
# Where on a line the noise is sampled. Even spacing could fall in step with the rounding of f.
STATIONS = np.sqrt([0, 1, 3, 7, 13, 23, 37]) / np.sqrt(37)


class Audit(NamedTuple):
    """What a second look at a gradient found."""

    confirmed: bool  # the two estimates agree, as far as the tolerance cares
    excused: bool  # or they differ only where there is nothing to gain
    better: Differences  # central, with the steps of this audit


def claimed_slope(status: int, grad: np.ndarray, gtol: float) -> np.ndarray:
    """The gradient that an ending stands for. A minimum has none beyond `gtol`."""
    minimum = status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    return np.where(np.abs(grad) > gtol, 0, grad) if minimum else grad


def audit(
    differences: Differences,
    values: Values,
    precision: float,
    x: np.ndarray,
    value: float,
    grad: np.ndarray,
    *,
    gtol: float,
    fall: float,
) -> Audit:
    """Check `grad`, which `differences` gave at x after f had come down by `fall`."""
    central = dataclasses.replace(differences, scheme=CENTRAL)
    widest = np.minimum(WIDEST * np.maximum(1, np.abs(x)), central.upper - central.lower)

    def projected(g: np.ndarray) -> np.ndarray:
        return np.where(np.where(g > 0, x <= central.lower, x >= central.upper), 0, g)

    def look(steps: np.ndarray) -> Audit:
        noise = max(_noise(central, values, x, value, steps, widest), precision * abs(value))
        steps, fit = _clear_of(noise, central, values, x, value, steps, widest)
        slope, believed = projected(fit.slope), min(noise, ROUGHEST * max(abs(value), fall))
        with np.errstate(all="ignore"):
            differs = np.abs(slope - projected(grad)) > np.maximum(gtol, np.abs(slope) / 2)
            distance = np.where(slope == 0, 0, np.abs(slope) / np.maximum(fit.curvature, 0))
            harmless = (np.abs(slope) * distance / 2 <= believed) | (distance <= RESOLUTION * steps)
        better = Differences(CENTRAL, central.lower, central.upper, absolute=steps)
        return Audit(not differs.any(), bool(harmless[differs].all()), better)

    # With the solve's own steps, a central scheme would only agree with itself.
    steps = np.abs(central.steps(x, precision)) / 2
    # Those take each entry to be of order 1 at least, and may overshoot a small one.
    found, small = look(steps), (x != 0) & (WIDENING * np.abs(x) < 1)
    if found.confirmed or not small.any():
        return found
    return look(np.where(small, np.minimum(steps, precision ** (1 / 3) * np.abs(x)), steps))


def _noise(
    differences: Differences,
    values: Values,
    x: np.ndarray,
    value: float,
    steps: np.ndarray,
    widest: np.ndarray,
) -> float:
    """What a cubic misses of f on a short line from x, once that is long enough for f to move."""
    while True:
        reach = differences.fitted(x, np.where(differences.free, steps, 0))
        there = values(differences.clip(x + t * reach) for t in STATIONS[1:]).real
        if not np.isfinite(there).all():
            return 0.0
        rises = np.append(0, there - value)
        if len(set(rises)) > len(rises) / 2 or np.all(WIDENING * steps > widest):
            cubic = np.polynomial.Polynomial.fit(STATIONS, rises, 3)
            return 2 * float(np.abs(rises - cubic(STATIONS)).max())
        steps = np.minimum(WIDENING * steps, widest)


def _clear_of(
    noise: float,
    differences: Differences,
    values: Values,
    x: np.ndarray,
    value: float,
    steps: np.ndarray,
    widest: np.ndarray,
) -> tuple[np.ndarray, Parabolas]:
    """Widen each step until f responds to it, or is no longer finite."""
    pending = differences.free
    fit = differences.parabolas(values, x, value, steps, pending)
    while (pending := pending & (fit.change <= CLEARANCE * noise) & (steps < widest)).any():
        wider = np.minimum(WIDENING * steps, widest)
        trial = differences.parabolas(values, x, value, wider, pending)
        pending &= np.isfinite(trial.change)
        steps, fit = np.where(pending, wider, steps), Parabolas(*np.where(pending, trial, fit))
    return steps, fit
