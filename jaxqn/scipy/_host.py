"""Solve a function that is not traced, outside any trace: Python drives, and calls it directly."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxqn._base.status import Status
from jaxqn.scipy._ask_tell import AskTell
from jaxqn.scipy._audit import audit
from jaxqn.scipy._differences import Differences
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
        self._solver = AskTell(x0, settings, nit)
        self._gtol, self._maxfun = float(settings["gtol"]), int(settings.get("maxfev", 2**62))
        self._first_value = math.nan

    def run(self) -> Outcome:
        """Go to the end."""
        solver, status = self._solver, self._descend(patient=self._differences is None)
        if self._differences is not None:
            try:
                status = self._confirmed(status, self._differences)
            except _OutOfBudget:
                status = Status.MAX_EVALUATIONS
        x, value, grad = solver.best()
        if self._differences is not None:
            grad[~self._differences.free] = np.nan
        return Outcome(
            x, np.float64(value), grad, solver.hess_inv(), self._f.nfev, solver.njev, solver.nit,
            np.int32(status),
        )  # fmt: skip

    def _descend(self, patient: bool = True) -> Status:
        solver, cost = self._solver, 1 if self._differences is None else self._differences.cost
        self._watcher.begin(solver.ask())
        while solver.status == Status.RUNNING:
            nit = solver.nit
            if not patient and solver.njev > GRADIENTS_PER_STEP * nit + SPARE_GRADIENTS:
                return Status.LINE_SEARCH_FAILED
            value, grad = evaluate(self._f, self._differences, solver.ask())
            if math.isnan(self._first_value):
                self._first_value = value
            solver.tell(value, grad, max(self._maxfun - self._f.nfev, 0) // cost)
            if solver.nit > nit and self._watcher(*solver.best()[:2]):
                return Status.STOPPED
        return solver.status

    def _confirmed(self, status: Status, differences: Differences) -> Status:
        """Audit each ending, and go on with better differences while it cannot be believed."""
        for attempt in range(REFINEMENTS + 1):
            if status not in _DOUBTFUL or not differences.free.any():
                return status
            x, value, grad = self._solver.best()
            if status == Status.PRECISION_LIMIT:
                # The claim is that no slope is left to follow.
                grad = np.zeros_like(grad)
            found = audit(
                differences, self._values, self._f.precision, x, value, grad,
                gtol=self._gtol, fall=self._first_value - value,
            )  # fmt: skip
            # Along a valley much can be left that no one axis shows, so the first has no excuse.
            sound = found.confirmed or (found.excused and attempt > 0)
            if sound and (status != Status.LINE_SEARCH_FAILED or attempt > 0):
                return status
            if attempt < REFINEMENTS:
                differences = self._differences = found.better
                if self._f.nfev + differences.cost > self._maxfun:
                    raise _OutOfBudget
                self._solver.restart()
                status = self._descend()
        return Status.LINE_SEARCH_FAILED

    def _values(self, points: Iterable[np.ndarray]) -> np.ndarray:
        """f at these points, of which the first that `maxfun` forbids ends the solve."""
        points = iter(points)
        values = self._f.values(itertools.islice(points, max(self._maxfun - self._f.nfev, 0)))
        if next(points, None) is not None:
            raise _OutOfBudget
        return values
