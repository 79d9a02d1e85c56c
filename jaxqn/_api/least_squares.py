"""`least_squares`: from the user's arguments to a `Task`, and from its result to a `Fit`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqn._api import krylov_fit, memory
from jaxqn._api import options as _options
from jaxqn._api.curvature import typed
from jaxqn._api.options import DEFAULTS, Options, lists_options
from jaxqn._api.report import Table, is_single, report
from jaxqn._api.result import Result
from jaxqn._api.solve import Task
from jaxqn._base.pytree import pytree
from jaxqn._boundary.bounds import as_region
from jaxqn._boundary.layout import Layout, Split
from jaxqn._boundary.names import printable
from jaxqn._boundary.residual import capture_fit, capture_residual, flat_mask
from jaxqn._boundary.shards import own_start
from jaxqn._boundary.start import as_start
from jaxqn._fit.driver import Fitter
from jaxqn._fit.iterate import Setup
from jaxqn._fit.losses import RHO, Loss
from jaxqn._fit.normal import Normal
from jaxqn._fit.sample import Terms
from jaxqn._problem.problem import Problem
from jaxqn._problem.region import Box

METHODS = ("dense", "krylov")
_REFUSED = ("value_and_grad", "hess_inv0", "line_search")


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The `Result` of `least_squares`. Its `fun` is the cost, and its `hess_inv` is (JᵀJ)⁻¹.

    It prints as a table of the parameters and their errors. A fit by `method="krylov"` has neither
    errors nor `hess_inv`: `standard_errors` gives those of the entries that you name.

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
        return self._normal().covariance()

    @property
    def stderr(self) -> Any:
        """The standard errors, shaped like `x0`. Those that the data leave open are infinite."""
        errors, x = self._normal().stderr(), self.state._x
        layout = Layout.of(x).less_axes(errors.ndim - 1)
        return layout.only(x, layout.unflatten(errors)).tree

    @property
    def dof(self) -> Array:
        """m - n, less the rows that are masked and the entries that are fixed."""
        rows = Layout.of(Split.of(self.residual)).less_axes(self.status.ndim).size
        unknowns = jnp.sum(~self.state._curvature["held"], axis=-1, dtype=jnp.int32)
        return rows - memory.notes(self.state._memory).masked - unknowns

    def __repr__(self) -> str:
        return self._table().text() if self._has_table() else report("Fit", self.state)

    def _repr_html_(self) -> str | None:
        return self._table().html() if self._has_table() else None

    def _has_table(self) -> bool:
        return is_single(self.state) and isinstance(typed(self.state._curvature), Normal)

    def _normal(self) -> Normal:
        if isinstance(normal := typed(self.state._curvature), Normal):
            return normal
        raise ValueError(
            'A fit by method="krylov" forms no matrix, and so has no covariance or stderr. Name '
            "the entries that you want: jaxqn.standard_errors(residual, fit.x, args, "
            'kind="residual", of=["key"]), with any mask, loss and fixed of the fit.'
        )

    def _table(self) -> Table:
        state, normal = self.state, self._normal()
        layout, rows = Layout.of(state._x), jax.tree.leaves(self.residual)
        values = layout.flatten(layout.unknowns(state._x))
        resting = memory.notes(state._memory).resting
        arrays = map(np.asarray, (values, normal.stderr(), self.covariance, normal.held, resting))
        squares = sum(float(np.sum(np.abs(np.asarray(r, complex)) ** 2)) for r in rows)
        labels = list(map(printable, self.labels))
        return Table(state, labels, *arrays, squares, int(self.dof))  # type: ignore[call-arg,arg-type]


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
    mask: Any = None,
    method: str | None = None,
    preconditioner: Callable[[Any], Any] | None = None,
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
        mask: Booleans shaped like the residual, or a prefix of it, and traced. Rows that are false
            count nowhere, not in m - n either. They may be NaN, and are 0 in `fit.residual`.
        method: `"dense"`, as above, or `"krylov"`: Gauss–Newton on products with J and Jᵀ, in
            O(m + n) memory. Its `nfev` leaves those products out. Left out, it is `"krylov"`
            beyond `dense_limit`, or with a `preconditioner`.
        preconditioner: For `"krylov"`: a function from a pytree like `x0` to another, which roughly
            applies (JᵀJ)⁻¹, or any positive multiple of it.
        **options: Those below.

    Keyword Args:
        bounds (tuple | dict): As for `minimize`.
        fixed (Any): As for `minimize`. The error of a fixed entry is 0, and `dof` leaves it out.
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
    own = {"loss": loss, "f_scale": f_scale, "method": method, "preconditioner": preconditioner}
    _options.check_names(options, [*own, "mask", *known], "least_squares")
    return fit(residual, x0, args, mask, {**own, **options})


def fit(
    residual: Callable[..., Any], x0: Any, args: Any, mask: Any, options: Mapping[str, Any]
) -> Fit:
    """`least_squares`, whose `options` may also say what gain is `enough`."""
    chosen, args = DEFAULTS | dict(options), _options.as_args(args)
    x = as_start(x0, chosen["fixed"])
    x = own_start(x, residual, args, (chosen, mask), chosen["has_aux"])
    layout, limit, method = Layout.of(x), chosen["dense_limit"], _checked_method(chosen)
    function: Any
    if dense := method != "krylov" and not _options.is_too_large(0, layout, limit):
        function, blank, eps = capture_fit(residual, x, args, chosen["has_aux"], mask)
        dense = not _options.is_too_large(Layout.of(blank).size, layout, limit)
    if not dense:
        function, blank, eps = capture_residual(residual, x, args, chosen["has_aux"], mask)
    rows = Layout.of(blank)
    if method == "dense":
        _options.check_jacobian_size(rows.size, layout, limit)
    setup = as_setup(x, None if mask is None else flat_mask(mask, blank), eps, chosen)
    if dense:
        task = Task(Fitter(function, setup), x, chosen, setup.problem.limits.maxiter)
        result, flat = task.solve_with_residual()
    else:
        result, flat = krylov_fit.solve(function, x, setup, chosen)
    return Fit(result.state, result.history, rows.fill(blank, rows.unflatten(flat)).tree)


def _checked_method(options: Mapping[str, Any]) -> str | None:
    """None leaves it to the size of the problem."""
    method, preconditioned = options["method"], options.get("preconditioner") is not None
    if method is None:
        return "krylov" if preconditioned else None
    if not isinstance(method, str) or method.lower() not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
    if preconditioned and method.lower() != "krylov":
        raise ValueError(f'{method} cannot honour preconditioner. Use method="krylov".')
    return method.lower()


def as_setup(x: Split, mask: Any, eps: float, options: Mapping[str, Any]) -> Setup:
    """The checked options, for a flat `mask`."""
    chosen, dtype = DEFAULTS | dict(options), Layout.of(x).dtype
    region = as_region(chosen["bounds"], x, chosen["fixed"])
    loss = as_loss(chosen["loss"], chosen["f_scale"], dtype)
    return Setup(
        terms=Terms(loss, mask, region if isinstance(region, Box) else None),
        problem=Problem(region, _options.as_limits(chosen, dtype), eps),
        enough=_options.as_scalar("", chosen.get("enough"), dtype),
    )


def as_loss(name: Any, f_scale: Any, dtype: Any) -> Loss:
    if not isinstance(name, str) or name not in RHO:
        raise ValueError(f"Unknown loss {name!r}. Choose from {', '.join(RHO)}.")
    scale = _options.as_scalar("f_scale", f_scale, dtype)
    if scale is None or (not isinstance(scale, jax.core.Tracer) and not 0 < scale < np.inf):
        raise ValueError(f"f_scale must be positive and finite, but got {f_scale}.")
    return Loss(name, scale)
