"""SciPy's `minimize`, as a call of jaxqn's."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._api.options import as_args
from jaxqn.scipy import _options
from jaxqn.scipy._result import OptimizeResult, display, report
from jaxqn.scipy._watch import solve

# Each of these asks for an estimate of the gradient, which JAX gives exactly.
DIFFERENCE_SCHEMES = ("2-point", "3-point", "cs")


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

    It works under `jit`, `vmap` and `grad`. What it cannot honour is an error.

    ```python
    import jax.numpy as jnp
    from jaxqn.scipy import minimize

    def f(x, target):
        return jnp.sum((x - target) ** 2)

    result = minimize(f, [0, 0], args=(2.0,), bounds=[(None, 1.5), (0, None)], tol=1e-6)
    assert result.success and jnp.allclose(result["x"], jnp.array([1.5, 2.0]))
    ```

    Args:
        fun: Returns a real scalar. JAX must be able to trace it in x.
        x0: A vector, or a number, which becomes a vector of one entry.
        args: A tuple of extra arguments; anything else is the one extra argument. They reach
            `fun` and `jac` untouched.
        method: `"BFGS"`, `"L-BFGS-B"` or JAX's `"l-bfgs-experimental-do-not-rely-on-this"`, in
            any letter case. Left out, it is L-BFGS-B if there are bounds and BFGS if not.
        jac: A traceable `jac(x, *args)`, or True if `fun` returns `(value, grad)`. None, False
            and the names of difference schemes all mean automatic differentiation.
        hess: Refused.
        hessp: Refused.
        bounds: A `(min, max)` pair for each unknown, with None for an open side, or an object
            with `lb` and `ub`, such as `scipy.optimize.Bounds`. Every method honours them.
        constraints: Refused, unless empty.
        tol: The default of `gtol` and, for L-BFGS-B, of `ftol`.
        callback: Ordinary Python, run after each iteration with a NumPy copy of x or, if its
            only parameter is called `intermediate_result`, with an object that has `x` and
            `fun`. Raising `StopIteration` ends the solve with status 99. Not under `vmap`.
        options: For every method, `gtol`, `maxiter`, `disp` and `return_all`. For BFGS, also
            `norm`, `xrtol`, `c1`, `c2`, `hess_inv0` and `line_search_maxiter`. For L-BFGS-B,
            `ftol`, `maxcor`, `maxfun`, `maxls` and `iprint`. JAX's L-BFGS has `norm` and
            `maxgrad` in place of `iprint`.
    """
    _refuse_unsupported(hess, hessp, constraints)
    x0 = _as_vector(x0)
    method = _options.choose_method(method, bounds)
    chosen = _options.with_defaults(method, tol, options)
    f, own_gradient = _objective(fun, jac, as_args(args))
    settings = _options.translate(method, chosen, x0.size)
    settings |= {"value_and_grad": own_gradient, "bounds": _options.as_sides(bounds, x0.size)}

    result = report(method, *solve(f, x0, settings, callback, chosen["return_all"]))
    if _options.wants_summary(chosen):
        display(result)
    return result


def _refuse_unsupported(hess: Any, hessp: Any, constraints: Any) -> None:
    for name, value in (("hess", hess), ("hessp", hessp)):
        if value is not None:
            raise ValueError(
                f"{name} is not supported: these methods estimate the curvature themselves. Leave "
                "it out, or use jaxqn.newton, which takes the Hessian from JAX."
            )
    if constraints is not None and (not isinstance(constraints, tuple | list) or constraints):
        raise ValueError(
            "constraints are not supported. Express them as bounds, a penalty or a change of "
            "variables."
        )


def _as_vector(x0: Any) -> Array:
    remedy = "For a matrix or a pytree of unknowns, use jaxqn.minimize."
    try:
        vector = jnp.atleast_1d(jnp.asarray(x0))
    except (TypeError, ValueError) as error:
        raise TypeError(f"x0 must be a vector of numbers, not {x0!r:.80}. {remedy}") from error
    if vector.ndim != 1:
        raise ValueError(f"x0 must be a vector, but its shape is {vector.shape}. {remedy}")
    return vector


def _objective(
    fun: Callable[..., Any], jac: Any, args: tuple[Any, ...]
) -> tuple[Callable[[Array], Any], bool]:
    """A function of x alone, and whether it returns its gradient too.

    Closing over `args` keeps them concrete, for a `fun` that branches on one or gives it to NumPy.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function, but got {fun!r:.80}. The order is (fun, x0).")
    if jac is None or jac is False or (isinstance(jac, str) and jac in DIFFERENCE_SCHEMES):
        return lambda x: fun(x, *args), False
    if jac is not True and not callable(jac):
        raise ValueError(
            f"jac must be a function, a boolean, None or one of {DIFFERENCE_SCHEMES}, but got "
            f"{jac!r:.80}."
        )

    def value_and_grad(x: Array) -> tuple[Any, Array]:
        pair = fun(x, *args) if jac is True else (fun(x, *args), jac(x, *args))
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"With jac=True, fun must return (value, grad), but it returned {pair!r:.80}. "
                "Return the pair, or leave jac out."
            )
        return pair[0], jnp.atleast_1d(jnp.asarray(pair[1]))

    return value_and_grad, True
