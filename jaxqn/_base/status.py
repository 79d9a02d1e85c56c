"""Why a solve stopped, and what to do about it."""

import enum
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """Why a solve stopped. The first four are successes.

    ```python
    import jaxqn

    result = jaxqn.bfgs(lambda x: (x - 3.0) ** 4, 0.0, maxiter=1)
    assert result.status == jaxqn.Status.MAX_ITERATIONS
    ```
    """

    CONVERGED = 0
    """The default rule or `gtol` holds; for `root`, the residual test."""
    SMALL_DECREASE = 1
    """The last step lowered f by at most `ftol`, relatively."""
    SMALL_STEP = 2
    """The last step moved x by at most `xtol`, relatively."""
    PRECISION_LIMIT = 3
    """x is a solution as far as its dtype can tell, although the tolerance is not met."""
    MAX_ITERATIONS = 4
    """`maxiter` ran out."""
    MAX_EVALUATIONS = 5
    """`maxfev` ran out."""
    STOPPED = 6
    """The callback returned true."""
    LINE_SEARCH_FAILED = 7
    """The gradient promises a decrease that no search finds, even after a restart."""
    NONFINITE = 8
    """NaN or inf at the start, or in the way of every step that would lower f."""
    UNBOUNDED = 9
    """f falls without end."""
    INVALID_INPUT = 10
    """A traced argument is invalid."""
    RUNNING = 11
    """The solve has not stopped; only seen between steps."""
    INFEASIBLE = 12
    """No nearby point meets the constraints, and x has the least violation that was found."""
    UNDETERMINED = 13
    """f has levelled off on the way to infinity, or the model has left its data."""

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        # This lets Status(result.status) name a code that is held in an array.
        return cls(int(value)) if isinstance(value, Array | np.ndarray) else None


# Pickles name the public module, so that this file is free to move.
Status.__module__ = "jaxqn"

MESSAGES = {
    Status.CONVERGED: "The convergence test holds.",
    Status.SMALL_DECREASE: "The relative decrease of f fell to ftol.",
    Status.SMALL_STEP: "The relative step fell to xtol.",
    Status.PRECISION_LIMIT: (
        "x is a solution as far as this dtype can tell. For more digits, use float64 or rescale x."
    ),
    Status.MAX_ITERATIONS: "maxiter ran out. Raise it, or resume from result.x and result.state.",
    Status.MAX_EVALUATIONS: "maxfev ran out. Raise it, or resume from result.x and result.state.",
    Status.STOPPED: "The callback asked to stop.",
    Status.LINE_SEARCH_FAILED: (
        "No decrease was found, even after a restart. The usual causes are a wrong gradient (try "
        "jaxqn.diagnostics.check_gradient), a kink or noise in f and, for root, no root nearby."
    ),
    Status.NONFINITE: (
        "The value, the gradient or a constraint is NaN or inf at the start, or right next to x. "
        "Look for NaN in the data, which least_squares can mask. Start inside the function's "
        "domain, or keep x there with bounds. If fun is finite and jac is not, the gradient is the "
        "cause, as for a norm or a square root at zero, or the unused branch of a jnp.where: start "
        "elsewhere, smooth that term or supply the gradient."
    ),
    Status.UNBOUNDED: "f falls without end. Check its sign, or add bounds or a penalty.",
    Status.INVALID_INPUT: (
        "An argument is invalid. Check that lower <= upper, tolerances and maxiter >= 0, "
        "maxfev >= 1, max_step > 0, l1 >= 0, fixed entries are within their bounds, hess_inv0 is "
        "positive definite, the line search's constants are in range, and a restored state has "
        "this method and a known format."
    ),
    Status.RUNNING: "The solve has not stopped.",
    Status.INFEASIBLE: (
        "No nearby point meets the constraints, and x violates them least. Check that they and "
        "the bounds agree, and that ineq is meant to be >= 0. If they are curved, start elsewhere."
    ),
    Status.UNDETERMINED: (
        "f has levelled off, but x is not a minimum: f would be no higher if some entry went on "
        "towards infinity, or the model has left its data. Try another start, bounds or a penalty."
    ),
}


def describe(status: np.ndarray) -> str:
    """The name of a status or, for a batch, a count by name."""
    if status.ndim == 0:
        return Status(int(status)).name
    codes, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))


def explain(status: Any, messages: Mapping[Status, str] = MESSAGES) -> str:
    """The message for a status or, for a batch, a count by name."""
    if isinstance(status, jax.core.Tracer):
        raise TypeError("message needs a concrete status. Return the result from jit first.")
    status = np.asarray(status)
    return describe(status) if status.ndim else messages[Status(int(status))]


def is_success(status: Array) -> Array:
    """Whether `status` is one of the successes."""
    return status <= Status.PRECISION_LIMIT.value


def first_that_holds(*cases: tuple[Array | bool, Status]) -> Array:
    """The status of the first true condition, or RUNNING."""
    status = jnp.int32(Status.RUNNING)
    for holds, reason in reversed(cases):
        if holds is not False:
            status = jnp.where(holds, reason.value, status)
    return status
