"""What a solve carries (`QNState`) and what it reports (`Result`, `History`)."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn._boundary.layout import Split
from jaxqn._status import MESSAGES, Status, describe, is_success


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class QNState:
    """A solve between two steps: an immutable pytree of arrays.

    It comes from `Solver.init`, `Solver.step` or `Result.state`, and goes through `jit`, `vmap`,
    `scan`, pickle and Orbax.

    ```python
    import jaxqn

    state = jaxqn.solver(lambda x: (x - 3.0) ** 2).init(1.0)
    assert (state.x, state.fun, state.grad, state.nit) == (1.0, 4.0, -4.0, 0)
    ```
    """

    _x: Split
    _fun: Split
    _grad: Split
    _aux: Split
    _iterate: Any  # the algorithm's own, less its point

    @property
    def x(self) -> Any:
        """The iterate, shaped like `x0`."""
        return self._x.tree

    @property
    def fun(self) -> Any:
        """The value at `x`; for `root`, the residual."""
        return self._fun.tree

    @property
    def grad(self) -> Any:
        """The gradient at `x`, shaped like `x0`, with None for the leaves that are not unknowns."""
        return self._grad.tree

    @property
    def aux(self) -> Any:
        """The auxiliary output at `x`, or None without `has_aux`."""
        return self._aux.tree

    @property
    def hess_inv(self) -> Any:
        """The inverse Hessian over the flattened `x`; see `Result.hess_inv`."""
        return self._iterate.learnt().hess_inv()

    @property
    def nit(self) -> Array:
        """The number of accepted steps."""
        return self._iterate.nit

    @property
    def nfev(self) -> Array:
        """The number of evaluations of the function, each with its gradient."""
        return self._iterate.nfev

    @property
    def status(self) -> Array:
        """A `Status` code: `RUNNING` until the solve stops."""
        return self._iterate.status

    def __repr__(self) -> str:
        return _report("QNState", self)


@jax.tree_util.register_dataclass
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


@jax.tree_util.register_dataclass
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
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("message needs a concrete status. Return the result from jit first.")
        status = np.asarray(self.status)
        return describe(status) if status.ndim else MESSAGES[Status(int(status))]

    def __repr__(self) -> str:
        return _report("Result", self.state)


def _report(title: str, state: QNState) -> str:
    if not isinstance(state.status, Array | np.ndarray | np.generic) or any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(state)
    ):
        return f"{title}(status={state.status}, x={state.x})"
    status, nit, nfev = (np.asarray(v) for v in (state.status, state.nit, state.nfev))
    if status.size == 0:
        return f"{title} of 0 problems"
    if status.ndim:
        return (
            f"{title} of {status.size} problems: {describe(status)}\n"
            f"  nit:  median {np.median(nit):g}, most {nit.max()}\n"
            f"  nfev: median {np.median(nfev):g}, most {nfev.max()}"
        )
    with np.printoptions(threshold=12, edgeitems=3):
        return (
            f"{title}: {describe(status)}. {MESSAGES[Status(int(status))]}\n"
            f"  x:    {state.x!s:.600}\n  fun:  {state.fun!s:.600}\n  nit:  {nit}\n  nfev: {nfev}"
        )
