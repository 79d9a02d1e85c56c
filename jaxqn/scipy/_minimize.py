"""SciPy's `minimize`, as a call of jaxqn's."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._api.options import as_tuple
from jaxqn._boundary.jaxpr.cache import is_traced
from jaxqn._boundary.layout import is_array
from jaxqn.scipy import _options, _slsqp
from jaxqn.scipy._constraints import as_rules
from jaxqn.scipy._objective import Objective
from jaxqn.scipy._result import OptimizeResult, display, report
from jaxqn.scipy._routes import Request, solve
from jaxqn.scipy._watch import Watcher

F = TypeVar("F", bound=Callable[..., Any])

# The keywords that SciPy always gives to a custom method.
_FROM_SCIPY = {"args", "jac", "hess", "hessp", "bounds", "constraints", "callback"}


def _also_a_custom_method(function: F) -> F:
    """Let SciPy call `function` as its `method`, which gets each option as a keyword."""
    names = function.__annotations__

    @functools.wraps(function)
    def method(*args: Any, **keywords: Any) -> Any:
        by_scipy = keywords.keys() >= _FROM_SCIPY and "options" not in keywords
        if options := {name: keywords.pop(name) for name in list(keywords) if name not in names}:
            keywords["options"] = {**(keywords.get("options") or {}), **options}
        result = function(*args, **keywords)
        if by_scipy and not is_traced(result):
            # SciPy's tools hash the entries of x, and write to it.
            return jax.tree.map(lambda v: np.array(v)[()] if isinstance(v, Array) else v, result)
        return result

    # `shgo` takes any method for a string, and under this name passes it the bounds.
    vars(method)["lower"] = lambda: "_custom"
    return cast(F, method)


@_also_a_custom_method
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: None = None,
    hessp: None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: Any = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise `fun(x, *args)`, called as in `scipy.optimize` or `jax.scipy.optimize`.

    JAX first tries to trace `fun`, for a solve that is compiled whole and works under `jit`, `vmap`
    and `grad`. A function that it cannot trace, such as one written with NumPy, is called on the
    host instead. `result.route` says which way was taken. What it cannot honour is an error.

    It also serves as the `method` of `scipy.optimize.minimize` and of SciPy's global optimisers.

    ```python
    import jax.numpy as jnp
    from jaxqn.scipy import minimize

    def f(x, target):
        return jnp.sum((x - target) ** 2)

    result = minimize(f, [0, 0], args=(2.0,), bounds=[(None, 1.5), (0, None)], tol=1e-6)
    assert result.success and jnp.allclose(result["x"], jnp.array([1.5, 2.0]))
    ```

    Args:
        fun: Returns a real scalar.
        x0: A vector, or a number, which becomes a vector of one entry.
        args: A tuple of extra arguments; anything else is the one extra argument. They reach
            `fun` and `jac` untouched.
        method: `"BFGS"`, `"L-BFGS-B"`, `"SLSQP"` or JAX's
            `"l-bfgs-experimental-do-not-rely-on-this"`, in any letter case. Left out, it is SLSQP
            if there are constraints, L-BFGS-B if there are bounds, and otherwise BFGS.
        jac: `jac(x, *args)`, or True if `fun` returns `(value, grad)`. None, False, `"2-point"`,
            `"3-point"` and `"cs"` mean automatic differentiation if `fun` is traced, and
            otherwise finite differences.
        hess: Refused.
        hessp: Refused.
        bounds: A `(min, max)` pair for each unknown, with None for an open side, or an object
            with `lb` and `ub`, such as `scipy.optimize.Bounds`. Every method honours them.
        constraints: For SLSQP, which is `jaxqn.sqp`: a dict with `type`, `fun` and perhaps `jac`
            and `args`, a `LinearConstraint`, a `NonlinearConstraint`, or a list of those.
        tol: The default of `gtol` and, for L-BFGS-B and SLSQP, of `ftol`.
        callback: Ordinary Python, run after each iteration with a NumPy copy of x or, if its
            only parameter is called `intermediate_result`, with an object that has `x` and
            `fun`. Raising `StopIteration` ends the solve with status 99. Not under `vmap`.
        options: For every method, `maxiter`, `disp` and `return_all`. For BFGS, also `gtol`,
            `norm`, `xrtol`, `c1`, `c2`, `hess_inv0` and `line_search_maxiter`. For L-BFGS-B,
            `gtol`, `ftol`, `maxcor`, `maxfun`, `maxls` and `iprint`. JAX's L-BFGS has `norm` and
            `maxgrad` in place of `iprint`. For SLSQP, `ftol` and `iprint`. Without `jac`, any of
            `eps`, `finite_diff_rel_step` and `workers` asks for finite differences. `trace=False`
            goes straight to the host, and `trace=True` makes it an error to need it.
    """
    _refuse_hessians(hess, hessp)
    x0, rules = _as_vector(x0), as_rules(constraints)
    method = _options.choose_method(method, bounds, bool(rules))
    chosen = _options.with_defaults(method, tol, options)
    objective = Objective(fun, jac, as_tuple(args))
    settings = _options.translate(method, chosen, x0.size)
    settings["bounds"] = _options.as_sides(bounds, x0.size)
    watcher = Watcher(callback, chosen["return_all"])

    request = Request(objective, x0, settings, chosen, watcher)
    route, outcome = _slsqp.solve(request, rules) if method == _options.SLSQP else solve(request)
    result = report(method, route, outcome, watcher.iterates)
    if _options.wants_summary(method, chosen):
        display(result)
    return result


def _refuse_hessians(hess: Any, hessp: Any) -> None:
    for name, value in (("hess", hess), ("hessp", hessp)):
        if value is not None:
            raise ValueError(
                f"{name} is not supported: these methods estimate the curvature themselves. Leave "
                "it out, or use jaxqn.newton, which takes the Hessian from JAX."
            )


def _as_vector(x0: Any) -> Array | np.ndarray:
    """x0 as a vector. It stays in NumPy if it can, where it keeps its float64."""
    remedy = "For a matrix or a pytree of unknowns, use jaxqn.minimize."
    complaint = "x0 must be a vector of numbers, not {!r:.80}. " + remedy
    xp: Any = jnp if isinstance(x0, Array) or is_traced(x0) else np
    try:
        vector = xp.atleast_1d(xp.asarray(x0))
        vector = vector.astype(float) if vector.dtype == object else vector
    except (TypeError, ValueError) as error:
        raise TypeError(complaint.format(x0)) from error
    if x0 is None or not is_array(vector):
        raise TypeError(complaint.format(x0))
    if vector.ndim != 1:
        raise ValueError(f"x0 must be a vector, but its shape is {vector.shape}. {remedy}")
    return vector
