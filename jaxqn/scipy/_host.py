"""Solve a function that is not traced, outside any trace: Python drives, and calls it directly."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxqn._base.status import Status
from jaxqn._host.audit import audit, claimed_slope
from jaxqn._host.differences import Differences
from jaxqn._host.minimiser import HostMinimiser, count
from jaxqn.scipy._objective import HostObjective
from jaxqn.scipy._result import Outcome
from jaxqn.scipy._watch import Watcher

# How often a solve may go on with better differences, before it fails.
REFINEMENTS = 2
# A first attempt is given up once it has spent this many gradients a step, and the spare ones.
GRADIENTS_PER_STEP, SPARE_GRADIENTS = 2, 20
# The endings that an error in the gradient can bring about.
_DOUBTFUL = (*(s for s in Status if s <= Status.PRECISION_LIMIT), Status.LINE_SEARCH_FAILED)


class _OutOfBudget(Exception):
    """`maxfun` allows no more evaluations."""


def evaluate(
    f: HostObjective, differences: Differences | None, x: np.ndarray
) -> tuple[float, np.ndarray]:
    """The value, with the gradient from `differences` or, without them, from the user."""
    if differences is None:
        return f.value_and_grad(x)
    value = f.value(x)
    if not math.isfinite(value):
        return value, np.full_like(x, np.nan)
    return value, differences.gradient(f.values, x, value, f.precision)


class HostSolve:
    """One solve, in float64. `nit` counts the steps of an earlier solve that led to `x0`."""

    def __init__(
        self,
        f: HostObjective,
        differences: Differences | None,
        x0: np.ndarray,
        settings: Mapping[str, Any],
        watcher: Watcher,
        nit: int = 0,
    ) -> None:
        self._f, self._differences, self._watcher = f, differences, watcher
        self._minimiser = HostMinimiser.of(self._evaluate, x0, settings)
        self._it = self._minimiser.start(x0, None)._replace(nit=count(nit))
        self._gtol, self._maxfun = float(settings["gtol"].value), int(settings.get("maxfev", 2**62))
        self._first_value = math.nan

    def run(self) -> Outcome:
        """Go to the end."""
        status = self._descend(patient=self._differences is None)
        if self._differences is not None:
            try:
                status = self._confirmed(status, self._differences)
            except _OutOfBudget:
                status = Status.MAX_EVALUATIONS
        x, value, grad = self._best()
        if self._differences is not None:
            grad[~self._differences.free] = np.nan
        with jax.enable_x64(True):
            hess_inv = jax.tree.map(np.array, self._it.curvature.hess_inv())
        counts = self._f.nfev, int(self._it.nfev), int(self._it.nit)
        return Outcome(x, np.float64(value), grad, hess_inv, *counts, np.int32(status))

    def _evaluate(self, x: np.ndarray) -> tuple[np.float64, np.ndarray]:
        value, grad = evaluate(self._f, self._differences, x)
        if math.isnan(self._first_value):
            self._first_value = value
        return np.float64(value), grad

    def _best(self) -> tuple[np.ndarray, float, np.ndarray]:
        """The iterate, with its value and gradient."""
        x, value, grad, *_ = self._it.point
        return np.array(x), float(value), np.array(grad)

    def _restart(self) -> None:
        """Evaluate the iterate afresh, and go on with the same model and counts."""
        it = self._it
        self._it = self._minimiser.start(it.point.x, it.learnt())._replace(nit=it.nit, nfev=it.nfev)

    def _descend(self, patient: bool = True) -> Status:
        """Take one step at a time, each with the budget that is left."""
        self._watcher.begin(self._best()[0])
        self._it = self._minimiser.with_maxfev(self._affordable()).begin(self._it)
        while (status := Status(int(self._it.status))) == Status.RUNNING:
            nit, allowed = int(self._it.nit), self._affordable()
            worthwhile = allowed if patient else GRADIENTS_PER_STEP * (nit + 1) + SPARE_GRADIENTS
            minimiser = self._minimiser.with_maxfev(min(allowed, worthwhile))
            self._it = minimiser.advance(self._it, count(nit + 1))
            if int(self._it.nit) > nit and self._watcher(*self._best()[:2]):
                return Status.STOPPED
            if int(self._it.status) == Status.MAX_EVALUATIONS and worthwhile < allowed:
                return Status.LINE_SEARCH_FAILED
        return status

    def _affordable(self) -> int:
        """The count of gradients at which `maxfun` runs out."""
        cost = 1 if self._differences is None else self._differences.cost
        return int(self._it.nfev) + max((self._maxfun - self._f.nfev) // cost, 1)

    def _confirmed(self, status: Status, differences: Differences) -> Status:
        """Audit each ending, and go on with better differences while it cannot be believed."""
        for attempt in range(REFINEMENTS + 1):
            if status not in _DOUBTFUL or not differences.free.any():
                return status
            x, value, grad = self._best()
            grad = claimed_slope(status, grad, self._gtol)
            found = audit(
                differences, self._values, self._f.precision, x, value, grad,
                gtol=self._gtol, fall=self._first_value - value,
            )  # fmt: skip
            if status == Status.LINE_SEARCH_FAILED:  # which better differences may yet cure
                final = found.confirmed and attempt > 0
            else:
                # Along a valley much can be left that no axis shows, so the first has no excuse.
                final = found.confirmed or (found.excused and attempt > 0)
            if final:
                return status
            if attempt < REFINEMENTS:
                differences = self._differences = found.better
                if self._f.nfev + differences.cost > self._maxfun:
                    raise _OutOfBudget
                self._restart()
                status = self._descend()
        return Status.LINE_SEARCH_FAILED

    def _values(self, points: Iterable[np.ndarray]) -> np.ndarray:
        """f at these points, of which the first that `maxfun` forbids ends the solve."""
        points = iter(points)
        values = self._f.values(itertools.islice(points, max(self._maxfun - self._f.nfev, 0)))
        if next(points, None) is not None:
            raise _OutOfBudget
        return values
