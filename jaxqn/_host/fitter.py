"""The fit's loop, turned by Python. One program serves every model of about the same size."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn._api.least_squares import as_fitter
from jaxqn._base.protocol import Point
from jaxqn._base.pytree import pytree
from jaxqn._base.status import Status
from jaxqn._boundary.layout import Split
from jaxqn._fit.driver import Fitter
from jaxqn._fit.iterate import FitIterate
from jaxqn._fit.normal import Normal
from jaxqn._host.stages import call

# The rows are padded to a power of two, and to at least this many.
FEWEST_ROWS = 64


@pytree
@dataclasses.dataclass(frozen=True)
class _Given:
    """Stands for the residual, at the one point where the fit asks for it."""

    point: Point

    def __call__(self, x: Array) -> Point:
        return self.point


def fit(
    linearise: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    x0: np.ndarray,
    mask: np.ndarray,
    precision: float,
    options: Mapping[str, Any],
) -> tuple[FitIterate, Normal]:
    """Run to the end, from an x0 within the bounds. `linearise` gives the residual and Jᵀ."""
    spare = 0, max(1 << (mask.size - 1).bit_length(), FEWEST_ROWS) - mask.size
    with jax.enable_x64(True):
        fitter = jax.device_put(
            as_fitter(None, Split.of(x0), np.pad(mask, spare), precision, options)
        )

    def at(x: Any) -> Fitter:
        r, rows = linearise(x)
        padded: Any = np.pad(r, spare), np.pad(rows, [(0, 0), spare])
        point = Point(x, padded[0], padded[1], Split.of(None))
        return dataclasses.replace(fitter, linearise=_Given(point))

    first = at(x0)
    it = call(Fitter.advance, first, call(Fitter.start, first, x0, None), None)
    while int(it.status) == Status.RUNNING:
        it = call(Fitter.advance, at(np.array(it.course.x)), it, None)
    return jax.device_get((it, call(FitIterate.learnt, it).curvature))
