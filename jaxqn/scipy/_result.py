"""A solve's outcome, with SciPy's fields and status codes."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._api.state import QNState
from jaxqn._base.pytree import pytree
from jaxqn._base.status import MESSAGES, Status, explain, is_success
from jaxqn.scipy._options import BFGS, LBFGSB, SLSQP

SUCCESS, OUT_OF_BUDGET, NO_PROGRESS, NOT_A_NUMBER, STOPPED = 0, 1, 2, 3, 99
# SLSQP has its own codes.
INCOMPATIBLE, NO_DESCENT, ITERATION_LIMIT = 4, 8, 9

# jaxqn's own wording would point to options that have other names here.
_MESSAGES = MESSAGES | {
    Status.CONVERGED: "The gradient fell to gtol or, if none was given, nothing is left to gain.",
    Status.SMALL_STEP: "The relative step fell to xrtol.",
    Status.MAX_ITERATIONS: "maxiter ran out. Raise it in options.",
    Status.MAX_EVALUATIONS: "maxfun or maxgrad ran out. Raise it in options.",
    Status.STOPPED: "The callback raised StopIteration.",
}

AUTODIFF, TRACED_JAC, HOST_JAC, DIFFERENCES = "autodiff", "traced jac", "host jac", "differences"
# A result's route is part of its `_reason`, so that all results have one pytree structure.
_ROUTES, _PER_ROUTE = (None, AUTODIFF, TRACED_JAC, HOST_JAC, DIFFERENCES), 100
_REMARKS = {
    HOST_JAC: " fun and its gradient ran on the host, on NumPy arrays.",
    DIFFERENCES: " fun ran on the host, and its gradient came from finite differences.",
}
_ROUGH = (
    "No minimum was confirmed. f may have noise or a kink, or need another step: set eps or "
    "finite_diff_rel_step in options, or pass jac."
)


class Outcome(NamedTuple):
    """Where a solve ended, by any route."""

    x: Any
    fun: Any
    jac: Any
    hess_inv: Any
    nfev: Any
    njev: Any
    nit: Any
    reason: Any  # a `Status` code
    multipliers: Any = None

    @staticmethod
    def of(state: QNState) -> "Outcome":
        counts = state.nfev, state.nfev, state.nit
        end = Outcome(state.x, state.fun, state.grad, state.hess_inv, *counts, state.status)
        lam = state._curvature.get("multipliers")
        return end if lam is None else end._replace(multipliers=lam[: -state.x.size])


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
        return self._in_own_precision(self._operator.todense)

    def dot(self, v: Any) -> Array:
        """The product with a vector or a matrix."""
        return self._in_own_precision(lambda: self._operator @ v)

    matvec = rmatvec = matmat = __call__ = __matmul__ = __mul__ = dot

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.todense(), dtype)

    def _in_own_precision(self, compute: Callable[[], Array]) -> Any:
        """A solve on the host is in float64 and NumPy, whatever JAX's setting."""
        if not isinstance(self._operator.S, np.ndarray):
            return compute()
        with jax.enable_x64(True):
            product = compute()
        return product if isinstance(product, jax.core.Tracer) else np.array(product)

    def __repr__(self) -> str:
        return f"InverseHessianOperator(shape={self.shape})"


class _Record(dict[str, Any]):
    """A dictionary whose entries are also attributes."""

    def __getattr__(self, name: str) -> Any:
        if not dict.__contains__(self, name):
            raise AttributeError(name)
        return dict.__getitem__(self, name)


@dataclasses.dataclass(eq=False, repr=False)
class OptimizeResult(_Record):
    """What `jaxqn.scipy.minimize` returns: SciPy's result, by attribute or by key, and a pytree.

    It also unpacks and indexes as the named tuple of `jax.scipy.optimize` does. So iterating gives
    values, and `keys()` gives names. A traced solve gives JAX arrays, and one on the host gives
    NumPy arrays and Python numbers.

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
    the others give 2), and 99 if the callback raised `StopIteration`. SLSQP gives 9 for a spent
    budget, 4 for constraints that cannot be met, and otherwise 8."""
    fun: Array
    """The value at `x`."""
    jac: Array
    """The gradient at `x`."""
    hess_inv: Any
    """A matrix for BFGS, an operator with `@` and `todense()` for L-BFGS-B, and otherwise None."""
    nfev: Array
    """The number of evaluations of the function."""
    njev: Array
    """The number of gradients. It is `nfev`, unless they came from finite differences."""
    nit: Array
    """The number of iterations."""
    allvecs: list[np.ndarray] | None = None
    """With `return_all`, the start and every iterate."""
    _reason: Array | None = None  # a `Status`, which says more than SciPy's code, and the route

    # These are the entries of the dictionary, with any that the caller adds.
    _fields: ClassVar[tuple[str, ...]] = (
        "x", "success", "status", "fun", "jac", "hess_inv", "nfev", "njev", "nit",
    )  # fmt: skip
    _attributes: ClassVar[tuple[str, ...]] = ("allvecs", "_reason")

    @property
    def route(self) -> str | None:
        """How `fun` was evaluated, or None inside a trace.

        Traced: `"autodiff"`, or `"traced jac"` with your gradient. On the host: `"host jac"` with
        your gradient, or `"differences"`.
        """
        codes = np.unique(np.asarray(self._reason) // _PER_ROUTE if self._is_concrete() else 0)
        return _ROUTES[codes[0]] if len(codes) == 1 else None

    def _is_concrete(self) -> bool:
        reason = self._reason
        is_array = isinstance(reason, Array | np.ndarray | np.generic)
        return is_array and not isinstance(reason, jax.core.Tracer)

    @property
    def message(self) -> str:
        """Why the solve stopped; for a batch, a count by reason."""
        if dict.__contains__(self, "message"):
            return dict.__getitem__(self, "message")
        rough = {Status.LINE_SEARCH_FAILED: _ROUGH} if self.route == DIFFERENCES else {}
        reason: Any = self._reason
        text = explain(
            np.asarray(reason) % _PER_ROUTE if self._is_concrete() else reason, _MESSAGES | rough
        )
        return text if reason.ndim else text + _REMARKS.get(self.route or "", "")

    def keys(self) -> list[str]:  # type: ignore[override]
        """The names that can be read by key. `message` is one only where it can be read."""
        extras = {"message": self._is_concrete(), "allvecs": self.allvecs is not None}
        names = [*dict.keys(self), *(name for name, present in extras.items() if present)]
        return list(dict.fromkeys(names))

    def values(self) -> list[Any]:  # type: ignore[override]
        """The values, in the order of `keys`."""
        return [value for _, value in self.items()]

    def items(self) -> list[tuple[str, Any]]:  # type: ignore[override]
        """Each name with its value."""
        names = self.keys()
        return [(name, self[name]) for name in names]

    def get(self, name: str, default: Any = None) -> Any:
        """The value of `name`, or `default` if there is none."""
        return dict(self.items()).get(name, default)

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **changes: Any) -> "OptimizeResult":
        return dataclasses.replace(self, **changes)

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __getitem__(self, key: str | int | slice) -> Any:
        if not isinstance(key, str):
            return tuple(self)[key]
        if key == "message" or (key == "allvecs" and self.allvecs is not None):
            return getattr(self, key)
        return dict.__getitem__(self, key)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._attributes:
            object.__setattr__(self, name, value)
        else:
            self[name] = value

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return dict(dict.items(self)) | {name: getattr(self, name) for name in self._attributes}

    def __dir__(self) -> list[str]:
        return list({*object.__dir__(self), *dict.keys(self)})

    # Arrays give no one answer to ==, so results compare by identity.
    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__  # type: ignore

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self), vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[type]]:
        names = *self._fields, *self._attributes
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], (
            type(self),
        )

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __repr__(self) -> str:
        with np.printoptions(threshold=12, edgeitems=3):
            shown = {name: str(value) for name, value in self.items() if name != "allvecs"}
        shown["route"] = str(self.route)
        indent = "\n" + " " * len("hess_inv: ")
        return "\n".join(
            f"{name:>8}: " + text.replace("\n", indent) for name, text in shown.items()
        )


jax.tree_util.register_pytree_with_keys(
    OptimizeResult,
    OptimizeResult._flatten,
    lambda _, children: OptimizeResult(*children),
)


class SlsqpResult(OptimizeResult):
    """With `multipliers`: those of the equalities, and then those of the inequalities."""

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[type]]:
        children, kind = super()._flatten()
        return [
            *children,
            (jax.tree_util.GetAttrKey("multipliers"), dict.get(self, "multipliers")),
        ], kind

    @staticmethod
    def of(*children: Any) -> "SlsqpResult":
        result = SlsqpResult(*children[:-1])
        result["multipliers"] = children[-1]
        return result


jax.tree_util.register_pytree_with_keys(
    SlsqpResult, SlsqpResult._flatten, lambda _, children: SlsqpResult.of(*children)
)
# Pickles name the public module, so that this file is free to move.
OptimizeResult.__module__ = "jaxqn.scipy"

OptimizeResults = OptimizeResult
"""`OptimizeResult`, as `jax.scipy.optimize` spells it."""


@functools.cache
def scipys_result() -> type:
    """SciPy's own class. It becomes a base of ours only now, because it is slow to import."""
    from scipy.optimize import OptimizeResult as theirs

    OptimizeResult.__bases__ = (_Record, theirs)
    return theirs


def report(
    method: str, route: str, outcome: Outcome, iterates: list[np.ndarray] | None
) -> OptimizeResult:
    """The result of a solve."""
    scipys_result()  # which `differential_evolution` demands
    x, fun, jac, hess_inv, nfev, njev, nit, reason, multipliers = outcome
    xp: Any = jnp if isinstance(reason, Array) else np
    spent = (reason == Status.MAX_ITERATIONS.value) | (reason == Status.MAX_EVALUATIONS.value)
    status = xp.full_like(reason, NO_DESCENT if method == SLSQP else NO_PROGRESS)
    for holds, code in [
        (is_success(reason), SUCCESS),
        (spent, ITERATION_LIMIT if method == SLSQP else OUT_OF_BUDGET),
        ((reason == Status.NONFINITE.value) & (method == BFGS), NOT_A_NUMBER),
        (reason == Status.INFEASIBLE.value, INCOMPATIBLE),
        (reason == Status.STOPPED.value, STOPPED),
    ]:
        status = xp.where(holds, code, status)
    if xp is np:
        status = int(status)
    if method != BFGS:
        hess_inv = InverseHessianOperator(hess_inv) if method == LBFGSB else None
    reason = reason + _PER_ROUTE * _ROUTES.index(route)
    fields = x, status == SUCCESS, status, fun, jac, hess_inv, nfev, njev, nit, iterates, reason
    return SlsqpResult.of(*fields, multipliers) if method == SLSQP else OptimizeResult(*fields)


def display(result: OptimizeResult) -> None:
    """Print how the solve ended, under `jit` too."""
    summary = dataclasses.replace(result, x=None, jac=None, hess_inv=None)  # type: ignore[arg-type]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(summary)):
        jax.debug.callback(_print_summary, summary)
    else:
        _print_summary(summary)


def _print_summary(result: OptimizeResult) -> None:
    print(f"{result.message}\n  fun:  {result.fun}\n  nit:  {result.nit}\n  nfev: {result.nfev}")
