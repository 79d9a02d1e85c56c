"""`minimize` and `solver`: from the user's arguments to a `Task`."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._api import constrained
from jaxqn._api import options as _options
from jaxqn._api.options import DEFAULTS, lists_options
from jaxqn._api.result import Result
from jaxqn._api.solve import Task, require_state
from jaxqn._api.state import QNState
from jaxqn._base.arrays import diagonal_matrix
from jaxqn._base.protocol import Point
from jaxqn._boundary.bounds import as_region, with_l1
from jaxqn._boundary.jaxpr.capture import capture
from jaxqn._boundary.jaxpr.sharing import Shared
from jaxqn._boundary.layout import Layout, Split
from jaxqn._boundary.objective import (
    capture_hessian,
    capture_objective,
    explaining_tracers,
    flat_like,
)
from jaxqn._boundary.products import as_preconditioner
from jaxqn._boundary.shards import own_start
from jaxqn._boundary.start import as_start
from jaxqn._minimise.driver import Minimiser
from jaxqn._minimise.iterate import Setup
from jaxqn._models import METHODS
from jaxqn._models.base import Model
from jaxqn._models.dense import Custom
from jaxqn._models.newton import Newton
from jaxqn._problem.orthants import Penalised
from jaxqn._problem.problem import Problem

Method = str | Callable[[Array, Array, Array], Array]

_ALIASES = {"l-bfgs": "lbfgs", "l-bfgs-b": "lbfgs", "slsqp": "sqp"}


class _Unnamed(str):
    """The default method, which constraints may change."""


_BFGS = _Unnamed("bfgs")


@lists_options()
def minimize(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Method = _BFGS,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    **options: Any,
) -> Result:
    """Minimise `f(x, *args)` from `x0`.

    ```python
    import jax.numpy as jnp
    import jaxqn

    def f(x, target):
        return jnp.sum((x - target) ** 2)

    result = jaxqn.minimize(f, jnp.zeros(3), args=(2.0,), method="lbfgs", bounds=(None, 1.5))
    assert result.success and jnp.all(result.x == 1.5)
    ```

    Args:
        f: Returns a real scalar. It may close over traced values.
        x0: Any pytree. Its floating leaves are the unknowns and keep their dtypes; other leaves
            pass through. A list of numbers or a pandas Series is one vector, and a start made only
            of integers becomes the default float, and so does a whole number that is not `fixed`.
            A complex entry is two unknowns.
        args: A tuple of extra arguments; anything else is the one extra argument. Arrays and
            floats are traced, and other leaves are static.
        method: The name of a method, such as `"lbfgs"` (or `"L-BFGS-B"`), in any letter case, or
            your own `update(H, s, y)` of a dense inverse Hessian, which is applied when yᵀs > 0.
        eq: Equality constraints, as for `sqp`, which is then the method.
        ineq: Inequality constraints, likewise.
        **options: Those below, and the method's own, such as `memory` or `l1`. One that the method
            cannot honour is an error.

    Keyword Args:
        gtol (float): Stop when the projected gradient's largest entry is at most this. Left out,
            the test suits the dtype and does not depend on the units of f or x.
        ftol (float): Stop when a step lowers f by at most this share of |f|. Off unless given.
        xtol (float): Stop when a step is at most this share of x, comparing largest entries. Off
            unless given.
        maxiter (int): The most steps; 10,000 by default. Budgets and tolerances may be traced.
        maxfev (int): The most evaluations, the start's included. By default only `maxiter` and
            the line search's own limit on trials bound them.
        has_aux (bool): f returns `(value, aux)`, and `result.aux` belongs to `result.x`.
        value_and_grad (bool | str): f itself returns `(value, grad)`, or `((value, aux), grad)`.
            `"forward"` asks for forward-mode gradients, for an f that holds a `while_loop`.
        bounds (tuple | dict): `(lower, upper)`, each None, a scalar, or a pytree or prefix like
            `x0`; or `{"key": (lower, upper)}` for some of its keys. f is never evaluated outside.
        fixed (Any): The entries that keep their start: a list of keys, or booleans as a prefix of
            `x0`, which may be traced. It needs a method that takes `bounds`.
        hess_inv0 (Array): The first inverse Hessian: a scalar, a diagonal or a matrix, positive
            definite. It is used as given and α = 1 is always tried first, so `1.0` gives the
            textbook algorithm.
        state (QNState): An earlier `result.state`, whose curvature is kept. The value and gradient
            are evaluated afresh at `x0`, and the counters start again.
        line_search (LineSearch): One from `jaxqn.line_search`; `zoom()` by default.
        history (bool | str): True records a `History`, and `"full"` adds x. It has
            `maxiter + 1` rows, so `maxiter` must be concrete.
        callback (Callable): `callback(state)` is traced, and runs after each accepted step. A true
            return value stops the solve.
        progress (bool): Draw a progress bar on standard error, under `jit` too.
        dense_limit (int): The most unknowns for which a dense method runs; 20,000 by default.
        max_step (float): The most that any trial may move an entry of x, in the units of x. Off
            unless given.
    """
    method, options = _chosen(method, eq, ineq, options)
    x, args = as_start(x0, options["fixed"]), _options.as_args(args)
    if _name(method) == "sqp":
        return constrained.solve(f, x, args, options)
    return _task(f, x, args, method, options).solve()


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """A solve to take one step at a time. `jaxqn.solver` makes one.

    ```python
    import jaxqn

    solver = jaxqn.solver(lambda x, a: (x - a) ** 4)
    state = solver.init(0.0, 2.0)
    while state.status == jaxqn.Status.RUNNING:
        state = solver.step(state, 2.0)
    assert abs(state.x - 2.0) < 0.01
    ```
    """

    _f: Callable[..., Any]
    _method: Method
    _options: Mapping[str, Any]

    def init(self, x0: Any, *args: Any) -> QNState:
        """The state at `x0`, with f evaluated there."""
        return self._task(as_start(x0, self._options["fixed"]), args).init()

    def step(self, state: QNState, *args: Any) -> QNState:
        """The state after one iteration. A finished state comes back unchanged.

        `args` must be those of `init`. For new ones, start again with the `state` option.
        """
        require_state(state)
        return self._task(state._x, args).step(state)

    def _task(self, x: Split, args: tuple[Any, ...]) -> Task:
        return _task(self._f, x, _options.as_args(args), self._method, self._options)


@lists_options()
def solver(
    f: Callable[..., Any],
    method: Method = _BFGS,
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    **options: Any,
) -> Solver:
    """A `Solver`, whose steps lead to what `minimize` gives with the same options.

    `history` and `progress` belong to a whole solve, and are refused.

    ```python
    import jax
    import jaxqn

    solver = jaxqn.solver(lambda x: (x - 2.0) ** 4, method="lbfgs")
    state, values = jax.lax.scan(lambda s, _: (solver.step(s), s.fun), solver.init(0.5), length=5)
    assert values[-1] < values[0]
    ```
    """
    method, options = _chosen(method, eq, ineq, options)
    for name in ("history", "progress"):
        if options[name]:
            raise ValueError(
                f"solver cannot honour {name}. Read the state after each step instead."
            )
    return Solver(f, method, options)


def _chosen(
    method: Method, eq: Any, ineq: Any, options: Mapping[str, Any]
) -> tuple[Method, dict[str, Any]]:
    """The method that the constraints call for, and its options."""
    if eq is not None or ineq is not None:
        if method is not _BFGS and _name(method) != "sqp":
            raise ValueError(
                f"{getattr(method, '__name__', method)} cannot honour eq or ineq. Use jaxqn.sqp, "
                "or leave method out."
            )
        method, options = "sqp", {**options, "eq": eq, "ineq": ineq}
    return method, _checked(method, options)


def _name(method: Method) -> str | None:
    return _ALIASES.get(method.lower(), method.lower()) if isinstance(method, str) else None


def _factory(method: Method) -> Callable[..., Model]:
    if callable(method):
        return Custom
    if (name := _name(method)) not in METHODS:
        raise ValueError(
            f"Unknown method {method!r}. Choose from {', '.join(METHODS)}, sqp, or pass a function "
            "update(H, s, y)."
        )
    return METHODS[name]


def _checked(method: Method, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options with their defaults, once their names are known to be right."""
    if _name(method) == "sqp":
        return constrained.checked(options)
    parameters = inspect.signature(_factory(method)).parameters.values()
    defaults = DEFAULTS | {p.name: p.default for p in parameters if p.default is not p.empty}
    if _name(method) in ("bfgs", "lbfgs"):
        defaults["l1"] = None
    _options.check_names(options, defaults, getattr(method, "__name__", str(method)))
    return defaults | dict(options)


def _task(
    f: Callable[..., Any],
    x: Split,
    args: tuple[Any, ...],
    method: Method,
    options: Mapping[str, Any],
) -> Task:
    if _name(method) == "sqp":
        return constrained.task(f, x, args, options)[0]
    has_aux, gradient = options["has_aux"], options["value_and_grad"]
    x = own_start(x, f, args, options, paired=True)
    layout = Layout.of(x)
    evaluate, eps = capture_objective(f, x, args, has_aux, gradient)
    factory, offered = _factory(method), dict(options)
    if factory is Custom:
        offered["rule"] = _capture_update(method, x)
    if factory is Newton:
        offered["hessian"] = capture_hessian(evaluate, x)
    if options.get("preconditioner") is not None:
        if options["hess_inv0"] is not None:
            raise ValueError("preconditioner and hess_inv0 both give the first H. Pass only one.")
        offered["preconditioner"] = as_preconditioner(options["preconditioner"], x)
    model = factory(**{name: offered[name] for name in inspect.signature(factory).parameters})

    for name in (*model.refuses, *(["fixed"] if "bounds" in model.refuses else [])):
        if options[name] is not None:
            raise ValueError(f"{method} cannot honour {name}. Leave it out, or use bfgs or lbfgs.")
    if model.dense:
        _options.check_dense_size(layout, options["dense_limit"])
    search = model.default_search if options["line_search"] is None else options["line_search"]
    limits = _options.as_limits(options, layout.dtype)
    region = as_region(options["bounds"], x, options["fixed"])
    function: Callable[[Array], Point] = Shared(evaluate)
    if options.get("l1") is not None:
        region = with_l1(region, options["l1"], x)
        function = Penalised(function, region.weight)
    setup = Setup(
        model=model,
        search=_options.as_search(search, layout.dtype),
        problem=Problem(region, limits, eps),
        hess_inv0=_options.as_first_inverse(options["hess_inv0"], layout),
    )
    return Task(Minimiser(function, setup), x, options, limits.maxiter)


def _capture_update(update: Any, x: Split) -> Any:
    def rule(_: None, H: Array, s: Array, y: Array) -> Array:
        updated = update(H, s, y)
        if getattr(updated, "shape", None) != H.shape:
            raise TypeError(
                f"method=update must return the new inverse Hessian, of shape {H.shape}, but it "
                f"returned {updated!r:.80}."
            )
        return jnp.asarray(updated, H.dtype)

    vector = flat_like(Layout.of(x), x)
    matrix = jax.eval_shape(diagonal_matrix, vector)
    with explaining_tracers("method=update"):
        return capture(rule, None, matrix, vector, vector)
