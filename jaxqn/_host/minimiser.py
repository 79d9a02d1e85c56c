"""The minimiser, for a function that JAX cannot trace."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxqn._api.minimize import _checked, _task
from jaxqn._api.options import as_scalar
from jaxqn._base.protocol import Learnt, Point
from jaxqn._boundary.layout import Split
from jaxqn._boundary.start import as_start
from jaxqn._host.stages import HostStages
from jaxqn._minimise.driver import Minimiser
from jaxqn._minimise.iterate import Iterate


def count(number: int) -> Array:
    """A number of steps or evaluations, as the minimiser keeps it."""
    return as_scalar("count", number, np.int32)


class HostMinimiser(HostStages, Minimiser):
    """A minimiser whose `evaluate` is plain Python, and gives NumPy's value and gradient."""

    @staticmethod
    def of(
        evaluate: Callable[..., Any], x0: np.ndarray, settings: Mapping[str, Any]
    ) -> "HostMinimiser":
        """The one with these settings of `jaxqn.minimize`."""
        options = {**settings, "value_and_grad": True}
        method = options.pop("method")
        with jax.enable_x64(x0.dtype == np.float64):
            task = _task(lambda x: (x[0], x), as_start(x0), (), method, _checked(method, options))
            return HostMinimiser(evaluate, jax.device_put(cast(Minimiser, task.algorithm).setup))

    def with_maxfev(self, maxfev: int) -> "HostMinimiser":
        problem = self.setup.problem
        limits = problem.limits._replace(maxfev=count(maxfev))
        setup = self.setup._replace(problem=dataclasses.replace(problem, limits=limits))
        return HostMinimiser(self.evaluate, setup)

    def start(self, x: Any, earlier: Learnt | None) -> Iterate:
        return self.call(Iterate.blank, self.setup, x, earlier, Split.of(None))

    def point(self, x: Array) -> Point:
        value, grad = cast(Any, self.evaluate)(np.asarray(x))
        return Point(x, value, grad, Split.of(None))
