"""The kinds of start: ``start(regression, rng, tolerance)`` gives x₀, less the origin of x.

The first four are what a user types, whatever the units. The others come from an earlier fit.
"""

import numpy as np

# A near start is this many tolerances above the minimum, so that returning it is wrong.
NEAR = 30


def _zeros(regression, rng, tolerance):
    return np.zeros_like(regression.solution)


def _ones(regression, rng, tolerance):
    return np.ones_like(regression.solution)


def _tiny(regression, rng, tolerance):
    return np.full_like(regression.solution, rng.choice([1e-8, 1e-17]))


def _random(regression, rng, tolerance):
    return rng.normal(size=regression.solution.size)


def _fit_of_first(count, regression):
    return np.pad(regression.first_terms(count).solution, (0, regression.solution.size - count))


def _intercept_only(regression, rng, tolerance):
    return _fit_of_first(1, regression)


def _added_term(regression, rng, tolerance):
    return _fit_of_first(regression.solution.size - 1, regression)


def _entry_reset(regression, rng, tolerance):
    start = regression.solution.copy()
    start[rng.integers(start.size)] = 0
    return start


def _direction(regression, rng):
    return regression.basis @ rng.normal(size=regression.solution.size)


def _near(regression, rng, tolerance):
    direction = _direction(regression, rng)
    rise = 0.5 * direction @ regression.hessian(regression.solution) @ direction
    return regression.solution + direction * np.sqrt(NEAR * tolerance / rise)


def _solution(regression, rng, tolerance):
    return regression.solution


def _far(regression, rng, tolerance):
    direction = _direction(regression, rng)
    change = np.max(np.abs(regression.design @ direction))
    return regression.solution + direction * regression.loss.far / change


STARTS = {
    "zeros": _zeros,
    "ones": _ones,
    "tiny": _tiny,
    "random": _random,
    "intercept only": _intercept_only,
    "added term": _added_term,
    "entry reset": _entry_reset,
    "near": _near,
    "solution": _solution,
    "far": _far,
}
