"""`root`: from the user's arguments to a `Task`."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

from jax.typing import ArrayLike

from jaxqn._api import options as _options
from jaxqn._api.options import DEFAULTS, Options, lists_options
from jaxqn._api.result import Result
from jaxqn._api.solve import Task
from jaxqn._boundary.bounds import as_region
from jaxqn._boundary.jaxpr.sharing import Shared
from jaxqn._boundary.layout import Layout
from jaxqn._boundary.residual import capture_equations
from jaxqn._boundary.shards import own_start
from jaxqn._boundary.start import as_start
from jaxqn._problem.problem import Problem
from jaxqn._roots.descent import FEW
from jaxqn._roots.driver import RootFinder
from jaxqn._roots.iterate import Setup
from jaxqn._roots.rules import Damped, TrustRegion
from jaxqn._search.backtracking import Backtracking, Fixed

METHODS = ("broyden", "newton", "secant")
_FOR_MINIMISERS = ("gtol", "ftol", "xtol", "value_and_grad", "max_step")


@lists_options(without=_FOR_MINIMISERS)
def root(
    g: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | None = None,
    tol: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Result:
    """Solve the square system `g(x, *args) = 0` from `x0`.

    x₊ = x - Hg,  with H = J⁻¹ (Newton) or H₊ = H + (s - Hy)sᵀH/sᵀHy (Broyden)

    Steps keep to a trust region. Broyden's H starts as the inverse of the true Jacobian, and is
    reset to it after a poor step. At a local minimum of ‖g‖ the solve tries a run of full Newton
    steps, and otherwise ends there with `LINE_SEARCH_FAILED`. With one unknown, a change of sign
    between finite `bounds` always leads to a root, or to a jump in g, which is no success.

    The result has the residual in `fun`, H in `hess_inv`, and None in `jac`. `nfev` leaves out
    Jacobians. Derivatives of `x` follow the implicit function theorem.

    ```python
    import jax.numpy as jnp
    import jaxqn

    def g(x, radius):
        return jnp.array([x[0] ** 2 + x[1] ** 2 - radius**2, x[0] - x[1]])

    result = jaxqn.root(g, [1.0, 3.0], args=(2.0,))
    assert result.success and jnp.allclose(result.x, jnp.sqrt(2.0))
    ```

    Args:
        g: Returns a pytree with as many entries in all as there are unknowns. JAX must be able to
            differentiate it, and it may close over traced values.
        x0: Any pytree, as for `minimize`.
        args: Extra arguments, as for `minimize`.
        method: `"broyden"`, at O(n²) a step; `"newton"`, with a Jacobian and O(n³) a step; or
            `"secant"`, which is Broyden's method in one unknown. Any letter case. Left out, it is
            Newton's for up to 10 unknowns, and Broyden's for more, or with `hess_inv0` or `state`.
        tol: Stop when the residual's largest entry is at most this. Left out, stop when every
            equation is small beside what the last digits of x do to it, which does not depend on
            the units of g or x, and takes four evaluations to confirm.
        **options: Those below.

    Keyword Args:
        bounds (tuple | dict): As for `minimize`. g is never evaluated outside them, and only a
            root within them is a success.
        fixed (Any): As for `minimize`. All the equations must still hold.
        maxiter (int): The most steps; 10,000 by default. Those of a run that is abandoned count
            too, but not in `nit`. Budgets and `tol` may be traced.
        maxfev (int): The most evaluations, the start's included.
        has_aux (bool): g returns `(residual, aux)`, and `result.aux` belongs to `result.x`.
        hess_inv0 (Array): The first inverse Jacobian: a scalar, a diagonal or a matrix. Not for
            Newton.
        state (QNState): An earlier `result.state`, whose inverse Jacobian Broyden starts from.
        line_search (LineSearch): `backtracking()` on ‖g‖ in place of the trust region, or
            `fixed()` for the textbook iteration, which only backs away from NaN, inf and rounding.
        history (bool | str): True records a `History`, and `"full"` adds x. Needs a concrete
            `maxiter`.
        callback (Callable): `callback(state)` is traced, and runs after each accepted step. A true
            return value stops the solve.
        progress (bool): Draw a progress bar on standard error, under `jit` too.
        dense_limit (int): The most unknowns for which the solve runs; 20,000 by default.
    """
    known = [name for name in DEFAULTS if name not in _FOR_MINIMISERS]
    _options.check_names(options, ["method", "tol", *known], "root")
    chosen: dict[str, Any] = DEFAULTS | dict(options)
    args = _options.as_args(args)
    x = own_start(as_start(x0, chosen["fixed"]), g, args, (chosen, tol), chosen["has_aux"])
    layout = Layout.of(x)
    newton = _checked_method(method, layout, chosen) == "newton"
    _options.check_dense_size(layout, chosen["dense_limit"], "a matrix-free solver")
    limits = _options.as_limits(chosen, layout.dtype)
    limits = limits._replace(gtol=_options.as_scalar("tol", tol, layout.dtype))
    equations = capture_equations(g, x, args, chosen["has_aux"])
    setup = Setup(
        linearise=equations.linearise,
        problem=Problem(as_region(chosen["bounds"], x, chosen["fixed"]), limits, equations.eps),
        rule=_rule(chosen["line_search"], layout),
        hess_inv0=_options.as_first_inverse(chosen["hess_inv0"], layout, positive=False),
        newton=newton,
    )
    algorithm = RootFinder(Shared(equations.evaluate), setup)
    return Task(algorithm, x, chosen, limits.maxiter, equations.residual).solve()


def _checked_method(method: Any, layout: Layout, options: Mapping[str, Any]) -> str:
    if method is None:
        informed = options["hess_inv0"] is not None or options["state"] is not None
        return "newton" if layout.size <= FEW and not informed else "broyden"
    if not isinstance(method, str) or method.lower() not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
    method = method.lower()
    if method == "secant" and layout.size != 1:
        raise ValueError(
            f'secant solves for one real unknown, but x0 has {layout.size}. Use method="broyden", '
            "or jax.vmap for separate equations."
        )
    if method == "newton" and options["hess_inv0"] is not None:
        raise ValueError("newton cannot honour hess_inv0. Leave it out, or use broyden.")
    return method


def _rule(line_search: Any, layout: Layout) -> TrustRegion | Damped:
    if line_search is None:
        return TrustRegion()
    search = _options.as_search(line_search, layout.dtype)
    if not isinstance(search, Backtracking | Fixed):
        raise ValueError(
            "root cannot honour a line_search that needs slopes. Use backtracking() or fixed(), "
            "or leave it out for a trust region."
        )
    return Damped(search)
