"""What a solve reports."""

import dataclasses
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._api.report import report
from jaxqn._api.state import QNState
from jaxqn._base.pytree import pytree
from jaxqn._base.status import explain, is_success
from jaxqn._boundary.jaxpr.cache import is_traced
from jaxqn._boundary.layout import Layout
from jaxqn._boundary.names import entry_names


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

    From `jax.vmap` or `jaxqn.map` it holds a batch, of which `results[i]` is one problem.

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

    @property
    def labels(self) -> list[str]:
        """The name of each entry of the flattened `x`: the rows of `hess_inv` or a covariance."""
        x = self.state._x
        return entry_names(x, Layout.of(x).less_axes(self.status.ndim))

    def best(self) -> Self:
        """Of a batch, the success with the lowest `fun` or, if there is none, the lowest finite.

        For `root`, that is the residual's largest entry.
        """
        shape, xp = self.status.shape, cast(Any, jnp if is_traced(self) else np)
        if not self.status.size:
            raise ValueError("This batch is empty, so none of its results is the best.")
        fun = self.fun
        if self.jac is None:
            parts = [xp.abs(leaf).reshape(self.status.size, -1) for leaf in jax.tree.leaves(fun)]
            fun = xp.concatenate(parts, axis=1).max(axis=1)
        fun, success = xp.ravel(fun), xp.ravel(self.success)
        eligible = xp.isfinite(fun) & (success | ~success.any())
        index = xp.argmin(xp.where(eligible, fun, xp.inf))
        return self[xp.unravel_index(index, shape)] if shape else self

    def __getitem__(self, index: Any) -> Self:
        shape, index = self.status.shape, index if isinstance(index, tuple) else (index,)
        if not shape or any(isinstance(part, str) for part in index):
            raise TypeError(
                "Only a batch of results can be indexed, by position. For a field, write result.x."
            )
        traced = is_traced(index)
        if not traced:
            np.broadcast_to(False, shape)[index]  # JAX would clamp an index that is out of range

        def taken(leaf: Any) -> Any:
            rest = (slice(None),) * (leaf.ndim - len(shape))
            return (jnp.asarray(leaf) if traced else leaf)[(*index, *rest)]

        return jax.tree.map(taken, self)

    def __repr__(self) -> str:
        return report("Result", self.state)


# Pickles name the public module, so that this file is free to move.
History.__module__ = Result.__module__ = "jaxqn"
