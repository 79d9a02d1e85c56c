"""`least_squares`: from the user's arguments to a `Task`, and from its result to a `Fit`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqn._api import options as _options
from jaxqn._api.options import DEFAULTS, Options, lists_options
from jaxqn._api.result import Result
from jaxqn._api.solve import Task
from jaxqn._api.state import report
from jaxqn._base.pytree import pytree
from jaxqn._boundary.bounds import as_region
from jaxqn._boundary.layout import Layout, as_start
from jaxqn._boundary.residual import capture_fit
from jaxqn._boundary.shards import own_start
from jaxqn._fit.driver import Fitter
from jaxqn._fit.losses import RHO, Loss
from jaxqn._fit.normal import Normal
from jaxqn._minimise.problem import Problem

_REFUSED = ("value_and_grad", "hess_inv0", "line_search")


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The `Result` of `least_squares`. Its `fun` is the cost, and its `hess_inv` is (JᵀJ)⁻¹.

    ```python
    import jax.numpy as jnp
    import jaxqn

    fit = jaxqn.least_squares(lambda mean: mean - jnp.array([1.0, 2.0, 3.0]), 0.0)
    assert jnp.allclose(fit.x, 2) and jnp.allclose(fit.stderr, 1 / jnp.sqrt(3))
    ```
    """

    residual: Any
    """The residual at `x`, shaped as the function returns it."""

    @property
    def covariance(self) -> Array:
        """s²(JᵀJ)⁻¹ over the flattened `x`, with s² = Σr²/(m - n)."""
        return Normal(**self.state._curvature).covariance()

    @property
    def stderr(self) -> Any:
        """The standard errors, shaped like `x0`. Those that the data leave open are infinite."""
        errors, x = Normal(**self.state._curvature).stderr(), self.state._x
        layout = Layout.of(x).less_axes(errors.ndim - 1)
        return layout.only(x, layout.unflatten(errors)).tree

    def __repr__(self) -> str:
        return report("Fit", self.state)


# Pickles name the public module, so that this file is free to move.
Fit.__module__ = "jaxqn"


@lists_options(without=_REFUSED)
def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    **options: Unpack[Options],
) -> Fit:
    """Minimise ½Σr², for r = `residual(x, *args)`, from `x0`, and give the standard errors.

    (JᵀJ + S + λD²)s = -Jᵀr

    Steps keep to a trust region, and come from a QR factorisation of the Jacobian J. S is a secant
    estimate of Σrᵢ∇²rᵢ, which keeps convergence fast when the residual is large. `nfev` counts
    evaluations of the residual, each with its Jacobian.

    ```python
    import jax.numpy as jnp
    import jaxqn

    t = jnp.arange(6.0)
    y = jnp.array([5.1, 3.0, 1.8, 1.1, 0.7, 0.4])

    fit = jaxqn.least_squares(lambda p: p["a"] * jnp.exp(-p["k"] * t) - y, {"a": 1.0, "k": 1.0})
    assert fit.success and abs(fit.x["k"] - 0.5) < 3 * fit.stderr["k"] < 0.02
    ```

    Args:
        residual: Returns a floating-point array, or any pytree of them. JAX must be able to
            differentiate it, and it may close over traced values.
        x0: Any pytree, as for `minimize`.
        args: Extra arguments, as for `minimize`.
        loss: `"linear"`, or one that resists outliers: `"soft_l1"`, `"huber"`, `"cauchy"` or
            `"arctan"`. They are those of `scipy.optimize.least_squares`.
        f_scale: The size of residual at which a robust loss starts to count it less.
        **options: Those below.

    Keyword Args:
        bounds (tuple): `(lower, upper)`, as for `minimize`. Equal bounds hold an entry fixed.
        gtol (float): Stop when the cost's projected gradient has no entry above this. Left out,
            the test suits the dtype and does not depend on the units of the residual or of x.
        ftol (float): Stop when a step lowers the cost by at most this share. Off unless given.
        xtol (float): Stop when a step is at most this share of x. Off unless given.
        maxiter (int): The most steps; 10,000 by default. Budgets and tolerances may be traced.
        maxfev (int): The most evaluations, the start's included.
        has_aux (bool): The function returns `(residual, aux)`, and `fit.aux` belongs to `fit.x`.
        state (QNState): An earlier `fit.state`, whose S and D are kept.
        history (bool | str): True records a `History`, and `"full"` adds x. Needs a concrete
            `maxiter`.
        callback (Callable): `callback(state)` is traced, and runs after each accepted step. A true
            return value stops the fit.
        progress (bool): Draw a progress bar on standard error, under `jit` too.
        dense_limit (int): The Jacobian may have as many entries as a square matrix of this size;
            20,000 by default.
        max_step (float): The most that any trial may move an entry of x. Off unless given.
    """
    known = [name for name in DEFAULTS if name not in _REFUSED]
    _options.check_names(options, ["loss", "f_scale", *known], "least_squares")
    chosen: dict[str, Any] = DEFAULTS | dict(options)
    args = _options.as_args(args)
    x = own_start(as_start(x0), residual, args, (chosen, f_scale), chosen["has_aux"])
    layout = Layout.of(x)
    limits = _options.as_limits(chosen, layout.dtype)
    _options.check_dense_size(layout, chosen["dense_limit"])
    linearise, blank, eps = capture_fit(residual, x, args, chosen["has_aux"])
    rows = Layout.of(blank)
    _options.check_jacobian_size(rows.size, layout, chosen["dense_limit"])
    problem = Problem(as_region(chosen["bounds"], x), limits, eps)
    algorithm = Fitter(linearise, _as_loss(loss, f_scale, layout.dtype), problem)
    result, flat = Task(algorithm, x, chosen, limits.maxiter).solve_with_residual()
    return Fit(result.state, result.history, rows.fill(blank, rows.unflatten(flat)).tree)


def _as_loss(name: Any, f_scale: Any, dtype: Any) -> Loss:
    if not isinstance(name, str) or name not in RHO:
        raise ValueError(f"Unknown loss {name!r}. Choose from {', '.join(RHO)}.")
    scale = _options.as_scalar("f_scale", f_scale, dtype)
    if scale is None or (not isinstance(scale, jax.core.Tracer) and not 0 < scale < np.inf):
        raise ValueError(f"f_scale must be positive and finite, but got {f_scale}.")
    return Loss(name, scale)
