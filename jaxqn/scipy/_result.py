"""A solve's outcome, with SciPy's fields and status codes."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._api.state import QNState
from jaxqn._base.pytree import pytree
from jaxqn._base.status import MESSAGES, Status, explain, is_success
from jaxqn.scipy._options import BFGS, LBFGSB

SUCCESS, OUT_OF_BUDGET, NO_PROGRESS, NOT_A_NUMBER, STOPPED = 0, 1, 2, 3, 99

# jaxqn's own wording would point to options that have other names here.
_MESSAGES = MESSAGES | {
    Status.CONVERGED: "The gradient fell to gtol.",
    Status.SMALL_STEP: "The relative step fell to xrtol.",
    Status.MAX_ITERATIONS: "maxiter ran out. Raise it in options.",
    Status.MAX_EVALUATIONS: "maxfun or maxgrad ran out. Raise it in options.",
    Status.STOPPED: "The callback raised StopIteration.",
}


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class InverseHessianOperator:
    """The inverse Hessian of L-BFGS-B, with the common methods of SciPy's linear operators."""

    _operator: Any

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the matrix that this stands for."""
        return self._operator.shape

    def todense(self) -> Array:
        """The n-by-n matrix."""
        return self._operator.todense()

    def dot(self, v: Any) -> Array:
        """The product with a vector or a matrix."""
        return self._operator @ v

    matvec = matmat = __call__ = __matmul__ = __mul__ = dot

    def __repr__(self) -> str:
        return f"InverseHessianOperator(shape={self.shape})"


@pytree
@dataclasses.dataclass(eq=False, repr=False)
class OptimizeResult:
    """What `jaxqn.scipy.minimize` returns: a pytree, read by attribute or by key.

    It also unpacks and indexes as the named tuple of `jax.scipy.optimize` does. So iterating gives
    values, and `keys()` gives names.

    ```python
    from jaxqn.scipy import minimize

    result = minimize(lambda x: (x[0] - 3.0) ** 2, [0.0])
    x, success, status, *_ = result
    assert result.x is result["x"] is x and success and status == 0
    print(result.message)
    ```
    """

    x: Array
    """The best point found."""
    success: Array
    """Whether `status` is 0."""
    status: Array
    """0 for success, 1 for a spent budget, 2 for no further progress, 3 for NaN or inf (BFGS only;
    the others give 2), and 99 if the callback raised `StopIteration`."""
    fun: Array
    """The value at `x`."""
    jac: Array
    """The gradient at `x`."""
    hess_inv: Any
    """A matrix for BFGS, an operator with `@` and `todense()` for L-BFGS-B, and otherwise None."""
    nfev: Array
    """The number of evaluations of the function."""
    njev: Array
    """The number of evaluations of the gradient, which is the same."""
    nit: Array
    """The number of iterations."""
    allvecs: list[np.ndarray] | None = None
    """With `return_all`, the start and every iterate."""
    _reason: Array | None = None  # a `Status`, which says more than SciPy's code

    _fields: ClassVar[tuple[str, ...]] = (
        "x", "success", "status", "fun", "jac", "hess_inv", "nfev", "njev", "nit",
    )  # fmt: skip

    @property
    def message(self) -> str:
        """Why the solve stopped; for a batch, a count by reason."""
        return explain(self._reason, _MESSAGES)

    def keys(self) -> list[str]:
        """The names that can be read by key. `message` is one only where it can be read."""
        concrete = not isinstance(self._reason, jax.core.Tracer)
        readable = concrete and isinstance(self._reason, Array | np.ndarray | np.generic)
        extras = {"message": readable, "allvecs": self.allvecs is not None}
        return [*self._fields, *(name for name, present in extras.items() if present)]

    def values(self) -> list[Any]:
        """The values, in the order of `keys`."""
        return [value for _, value in self.items()]

    def items(self) -> list[tuple[str, Any]]:
        """Each name with its value."""
        names = self.keys()
        return [(name, getattr(self, name)) for name in names]

    def get(self, name: str, default: Any = None) -> Any:
        """The value of `name`, or `default` if there is none."""
        return getattr(self, name) if name in self else default

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **changes: Any) -> "OptimizeResult":
        return dataclasses.replace(self, **changes)

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __getitem__(self, key: str | int | slice) -> Any:
        if not isinstance(key, str):
            return tuple(self)[key]
        if key not in self and key != "message":
            raise KeyError(key)
        return getattr(self, key)

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __repr__(self) -> str:
        with np.printoptions(threshold=12, edgeitems=3):
            shown = {name: str(value) for name, value in self.items() if name != "allvecs"}
        indent = "\n" + " " * len("hess_inv: ")
        return "\n".join(
            f"{name:>8}: " + text.replace("\n", indent) for name, text in shown.items()
        )


# Pickles name the public module, so that this file is free to move.
OptimizeResult.__module__ = "jaxqn.scipy"

OptimizeResults = OptimizeResult
"""`OptimizeResult`, as `jax.scipy.optimize` spells it."""


def report(
    method: str, state: QNState, reason: Array, iterates: list[np.ndarray] | None
) -> OptimizeResult:
    """The result of a solve that ended at `state` for `reason`."""
    spent = (reason == Status.MAX_ITERATIONS.value) | (reason == Status.MAX_EVALUATIONS.value)
    status = jnp.full_like(reason, NO_PROGRESS)
    for holds, code in [
        (is_success(reason), SUCCESS),
        (spent, OUT_OF_BUDGET),
        (reason == Status.NONFINITE.value, NOT_A_NUMBER if method == BFGS else NO_PROGRESS),
        (reason == Status.STOPPED.value, STOPPED),
    ]:
        status = jnp.where(holds, code, status)
    hess_inv = None
    if method == BFGS:
        hess_inv = state.hess_inv
    elif method == LBFGSB:
        hess_inv = InverseHessianOperator(state.hess_inv)
    return OptimizeResult(
        x=state.x,
        success=status == SUCCESS,
        status=status,
        fun=state.fun,
        jac=state.grad,
        hess_inv=hess_inv,
        nfev=state.nfev,
        njev=state.nfev,
        nit=state.nit,
        allvecs=iterates,
        _reason=reason,
    )


def display(result: OptimizeResult) -> None:
    """Print how the solve ended, under `jit` too."""
    summary = result._reason, result.fun, result.nit, result.nfev
    if any(isinstance(value, jax.core.Tracer) for value in summary):
        jax.debug.callback(_print_summary, *summary)
    else:
        _print_summary(*summary)


def _print_summary(reason: Any, fun: Any, nit: Any, nfev: Any) -> None:
    print(f"{_MESSAGES[Status(int(reason))]}\n  fun:  {fun}\n  nit:  {nit}\n  nfev: {nfev}")
