"""SQP, for functions that JAX cannot trace."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxqn._api.constrained import as_setup
from jaxqn._api.options import DEFAULTS
from jaxqn._base.protocol import Learnt, Point
from jaxqn._boundary.layout import Split
from jaxqn._constrained.driver import Sqp
from jaxqn._constrained.iterate import Constraints, Iterate
from jaxqn._host.stages import HostStages


class HostSqp(HostStages, Sqp):
    """Its `evaluate` gives NumPy's f, gradient, constraints and Jacobian."""

    @staticmethod
    def of(
        evaluate: Callable[..., Any],
        x0: np.ndarray,
        equal: np.ndarray,
        precisions: tuple[float, float],
        options: Mapping[str, Any],
    ) -> "HostSqp":
        """The one with these options, for the relative errors of values and of derivatives."""
        with jax.enable_x64(True):
            setup = as_setup(Split.of(x0), equal, precisions[0], DEFAULTS | dict(options))
            setup = setup._replace(blur=np.asarray(precisions[1], x0.dtype))
            return HostSqp(evaluate, jax.device_put(setup))

    def start(self, x: Any, earlier: Learnt | None) -> Iterate:
        return self.call(Iterate.blank, self.setup, x, earlier, Split.of(None))

    def point(self, x: Array) -> Point:
        value, grad, *constraints = cast(Any, self.evaluate)(np.asarray(x))
        return Point(x, value, grad, Split.of(None), Constraints(*constraints))
