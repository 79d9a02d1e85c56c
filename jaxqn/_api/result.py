"""What a solve reports."""

import dataclasses
from typing import Any

from jax import Array

from jaxqn._api.state import QNState, report
from jaxqn._base.pytree import pytree
from jaxqn._base.status import explain, is_success


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """One row for each iterate. Row 0 is the start, and rows past `nit` repeat row `nit`.

    ```python
    import jaxqn

    result = jaxqn.bfgs(lambda x: (x - 3.0) ** 4, 0.0, history=True, maxiter=100)
    values = result.history.fun[: result.nit + 1]
    assert values[0] == 81 and values[-1] == result.fun
    ```
    """

    fun: Array
    """The value; for `root`, the residual's Euclidean norm."""
    grad_norm: Array
    """The largest entry of the projected gradient; for `root`, of the residual."""
    step_size: Array
    """The step length α that led here."""
    nfev: Array
    """The evaluations so far."""
    x: Any
    """With `history="full"`, the iterates, stacked in each leaf; otherwise None."""

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve, as a pytree. Printed, it is a short report.

    ```python
    import jaxqn

    result = jaxqn.bfgs(lambda x: (x - 3.0) ** 2, 0.0)
    assert result.success and abs(result.x - 3.0) < 1e-5
    print(result)
    ```
    """

    state: QNState
    """The final state, to pass as `state=` for a warm start."""
    history: History | None
    """The recorded iterates, if `history` was asked for."""

    @property
    def x(self) -> Any:
        """The best point found, shaped like `x0`."""
        return self.state.x

    @property
    def fun(self) -> Any:
        """The value at `x`; for `root`, the residual."""
        return self.state.fun

    @property
    def jac(self) -> Any:
        """The gradient at `x`, as `jax.grad` gives it."""
        return self.state.grad

    @property
    def hess_inv(self) -> Any:
        """The method's estimate of the inverse Hessian over the flattened `x`.

        It is an n-by-n array, except that `lbfgs` gives an operator with `@` and `todense()`, and
        `steepest_descent` gives None. For `root` it estimates the inverse Jacobian.
        """
        return self.state.hess_inv

    @property
    def aux(self) -> Any:
        """The auxiliary output at `x`, or None without `has_aux`."""
        return self.state.aux

    @property
    def status(self) -> Array:
        """A `Status` code that says why the solve stopped."""
        return self.state.status

    @property
    def success(self) -> Array:
        """Whether `status` is CONVERGED, SMALL_DECREASE, SMALL_STEP or PRECISION_LIMIT."""
        return is_success(self.status)

    @property
    def nit(self) -> Array:
        """The number of accepted steps."""
        return self.state.nit

    @property
    def nfev(self) -> Array:
        """The number of evaluations of the function, each with its gradient."""
        return self.state.nfev

    @property
    def message(self) -> str:
        """What `status` means and what to try next; for a batch, a count by status."""
        return explain(self.status)

    def __repr__(self) -> str:
        return report("Result", self.state)


# Pickles name the public module, so that this file is free to move.
History.__module__ = Result.__module__ = "jaxqn"
