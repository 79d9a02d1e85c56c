"""The fit's loop, turned by Python. One program serves every model of about the same size."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxqn._api.least_squares import as_setup
from jaxqn._base.protocol import Learnt, Point
from jaxqn._boundary.layout import Split
from jaxqn._fit.driver import Fitter
from jaxqn._fit.iterate import FitIterate
from jaxqn._fit.normal import Normal
from jaxqn._host.stages import HostStages

# The rows are padded to a power of two, and to at least this many.
FEWEST_ROWS = 64


class HostFitter(HostStages, Fitter):
    """Its `evaluate` is plain Python, and gives NumPy's residual and Jᵀ."""

    def start(self, x: Any, earlier: Learnt | None) -> FitIterate:
        zeros: Any = np.zeros((x.size, cast(Array, self.setup.terms.mask).size))
        like = Point(x, zeros[0], zeros, Split.of(None))
        return self.call(FitIterate.blank, self.setup, x, earlier, like)

    def point(self, x: Array) -> Point:
        r, rows = cast(Any, self.evaluate)(np.array(x))
        spare = 0, cast(Array, self.setup.terms.mask).size - r.size
        padded: Any = np.pad(r, spare), np.pad(rows, [(0, 0), spare])
        return Point(x, padded[0], padded[1], Split.of(None))


def fit(
    linearise: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    x0: np.ndarray,
    mask: np.ndarray,
    precision: float,
    options: Mapping[str, Any],
) -> tuple[FitIterate, Normal]:
    """Run to the end, from an x0 within the bounds."""
    mask = np.pad(mask, (0, max(1 << (mask.size - 1).bit_length(), FEWEST_ROWS) - mask.size))
    with jax.enable_x64(True):
        setup = jax.device_put(as_setup(Split.of(x0), mask, precision, options))
    fitter = HostFitter(cast(Any, linearise), setup)
    it = fitter.to_the_end(fitter.start(x0, None))
    return jax.device_get((it, fitter.call(FitIterate.learnt, it).curvature))
