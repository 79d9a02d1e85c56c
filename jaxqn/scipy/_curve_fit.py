"""`curve_fit`, as SciPy's, over `jaxqn.least_squares`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqn._api.least_squares import Fit, least_squares
from jaxqn._base.status import Status
from jaxqn._boundary.layout import broadcasts_to

_METHODS = (None, "lm", "trf", "dogbox")
_OPTIONS = ("loss", "f_scale", "ftol", "xtol", "gtol", "maxfev", "max_nfev")
# jaxqn differentiates f and scales x by itself, so these hints change nothing.
_HINTS = ("x_scale", "diff_step", "epsfcn", "diag", "factor", "col_deriv", "verbose")


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *params)` to `ydata`, as `scipy.optimize.curve_fit` does.

    Returns `(popt, pcov)`. A fit that fails raises, as in SciPy. Under `jit` or `vmap` it cannot,
    and both are then NaN for that fit alone.

    ```python
    import jax.numpy as jnp
    from jaxqn.scipy import curve_fit

    def decay(t, amount, rate):
        return amount * jnp.exp(-rate * t)

    popt, pcov = curve_fit(decay, [0, 1, 2, 3, 4], [51, 30, 18, 11, 7])
    assert abs(popt[1] - 0.5) < 3 * jnp.sqrt(pcov[1, 1]) < 0.03
    ```

    Args:
        f: The model, written with `jax.numpy`.
        xdata: An array, a list or a pandas column. A data frame reaches `f` as a dictionary of
            arrays, and anything else as it is.
        ydata: The same, of any shape that `f` returns.
        p0: The start. By default ones, or a point inside the bounds.
        sigma: The errors of `ydata`: a scalar, one for each point, or their covariance matrix.
        absolute_sigma: Take `sigma` as it is. Otherwise `pcov` is scaled to match the residual.
        check_finite: Refuse NaN and inf in concrete data. True unless there is a `nan_policy`.
        bounds: `(lower, upper)`, each a scalar or one for each parameter, or SciPy's `Bounds`.
        method: Any of SciPy's names. There is one method.
        jac: Not used: JAX differentiates `f`.
        full_output: Also return `infodict`, `mesg` and `ier`, which is 1 for a success and 5
            otherwise. `infodict` has `nfev`, `fvec`, and jaxqn's `status`.
        nan_policy: `"raise"`, or `"omit"` to leave out the points with a NaN.
        **kwargs: `loss`, `f_scale`, `ftol`, `xtol`, `gtol`, and `maxfev` or `max_nfev`, as for
            `jaxqn.least_squares`. SciPy's hints on scales and differences are ignored.
    """
    if method not in _METHODS:
        raise ValueError(f"Unknown method {method!r:.80}. Choose from {_METHODS}.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', but got {nan_policy!r:.80}.")
    x, y = _as_data(xdata), _as_data(ydata)
    if not isinstance(y, Array) or y.size == 0:
        raise ValueError(f"ydata must hold numbers, but got {ydata!r:.80}.")
    if check_finite or (check_finite is None and nan_policy is None):
        _refuse(lambda data: ~np.isfinite(data), x, y)
    elif nan_policy == "raise":
        _refuse(np.isnan, x, y)

    sigma = None if sigma is None else _as_data(sigma)
    if nan_policy == "omit":
        x, y, sigma = _without_nan(x, y, sigma)
    whiten = _whitening(sigma, y)
    start, bounds = _start_and_bounds(f, p0, bounds)

    def residual(p: Array) -> Array:
        model = jnp.asarray(f(x, *p))
        if model.size != y.size and not broadcasts_to(model.shape, y.shape):
            raise ValueError(f"f returns the shape {model.shape}, but ydata has {y.shape}.")
        return whiten(((model.reshape(y.shape) if model.size == y.size else model) - y).ravel())

    fit = least_squares(residual, start, bounds=bounds, **_as_options(kwargs))
    pcov = fit.hess_inv if absolute_sigma else fit.covariance
    message = _message(fit, pcov) if _is_concrete(fit.status, pcov) else None
    found = jnp.where(fit.success, fit.x, jnp.nan), jnp.where(fit.success, pcov, jnp.nan)
    if not full_output:
        return found
    infodict = {"nfev": fit.nfev, "fvec": fit.residual, "status": fit.status}
    return *found, infodict, message, jnp.where(fit.success, 1, 5)


def _is_concrete(*values: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _as_data(data: Any) -> Any:
    """Numbers as a floating array, where integers could overflow. Anything else stays as it is."""
    if hasattr(data, "columns"):
        return {name: _as_data(data[name]) for name in data.columns}
    if not isinstance(data, Array) and (hasattr(data, "__array__") or np.isscalar(data)):
        data = np.asarray(data)
        if data.dtype.kind not in "biufcO":
            raise TypeError(f"Data must be numbers, but got {data.dtype}. Convert dates to days.")
        return jnp.asarray(data if data.dtype.kind in "fc" else data.astype(float))
    if isinstance(data, list | tuple):
        if _is_concrete(data):
            return _as_data(np.asarray(data))
        data = jnp.stack([_as_data(entry) for entry in data])
    if isinstance(data, range):
        return _as_data(np.asarray(data))
    exact = isinstance(data, Array) and not jnp.issubdtype(data.dtype, jnp.inexact)
    return data.astype(float) if exact else data


def _refuse(is_bad: Callable[[Any], Any], x: Any, y: Array) -> None:
    for name, data in [("xdata", x), ("ydata", y)]:
        if isinstance(data, Array) and _is_concrete(data) and np.any(is_bad(np.asarray(data))):
            raise ValueError(
                f"{name} must not contain infs or NaNs. To leave NaNs out, pass nan_policy='omit'."
            )


def _without_nan(x: Array, y: Array, sigma: Array | None) -> tuple[Array, Array, Array | None]:
    if not _is_concrete(x, y):
        raise ValueError(
            "nan_policy='omit' needs concrete data, since it changes their shape. Under jit or "
            "vmap, fill the gaps with any number and give them an infinite sigma. They still "
            "count as data in the estimate of the noise, so pass absolute_sigma=True."
        )
    keep = ~(np.isnan(y) | np.isnan(x).reshape(-1, *y.shape).any(axis=0))
    if sigma is not None and sigma.size > 1:
        sigma = sigma[keep] if sigma.shape == y.shape else sigma[np.ix_(keep, keep)]
    return x[..., keep], y[keep], sigma


def _whitening(sigma: Array | None, y: Array) -> Callable[[Array], Array]:
    """The map that gives the flat residual independent errors of unit size."""
    if sigma is None:
        return lambda r: r
    if sigma.size in (1, y.size):
        return lambda r: r / sigma.ravel()
    if sigma.shape != (y.size, y.size):
        raise ValueError(
            f"sigma has the incorrect shape {sigma.shape}. It must be a scalar, shaped like ydata, "
            f"{y.shape}, or a covariance of shape {(y.size, y.size)}."
        )
    L = jnp.linalg.cholesky(sigma)
    if _is_concrete(L) and np.isnan(L).any():
        raise ValueError("sigma must be positive definite, as a covariance matrix is.")
    return lambda r: solve_triangular(L, r, lower=True)


def _start_and_bounds(f: Callable[..., Any], p0: Any, bounds: Any) -> tuple[Array, Any]:
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not isinstance(sides, tuple | list | np.ndarray | Array) or len(sides) != 2:
        raise ValueError(f"bounds must be (lower, upper), but got {bounds!r:.80}.")
    low, high = (np.asarray(v, float) if _is_concrete(v) else _as_data(v) for v in sides)
    is_open = _is_concrete(low, high) and np.all(low == -np.inf) and np.all(high == np.inf)
    if p0 is None:
        # SciPy's choice: the middle of two bounds, or 1 away from a single one, or 1.
        alone = jnp.where(jnp.isfinite(low), low + 1, jnp.where(jnp.isfinite(high), high - 1, 1))
        p0 = jnp.where(jnp.isfinite(low) & jnp.isfinite(high), jnp.add(low, high) / 2, alone)
        p0 = jnp.broadcast_to(p0, (_count_parameters(f),))
    return jnp.atleast_1d(_as_data(p0)), None if is_open else (low, high)


def _count_parameters(f: Callable[..., Any]) -> int:
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    count = sum(p.kind in kinds for p in inspect.signature(f).parameters.values()) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters from f. Pass p0.")
    return count


def _as_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    for name in kwargs.keys() - {*_OPTIONS, *_HINTS}:
        raise TypeError(f"curve_fit has no option {name!r}. Its options are {', '.join(_OPTIONS)}.")
    options = {name: kwargs[name] for name in _OPTIONS if kwargs.get(name) is not None}
    budget = options.pop("max_nfev", options.pop("maxfev", None))
    # For SciPy, a budget of zero is the default.
    return options | {"maxfev": None if isinstance(budget, int) and budget == 0 else budget}


def _message(fit: Fit, pcov: Array) -> str:
    """The message of a success. A failure raises, and an infinite error warns."""
    if not fit.success:
        name = Status(int(fit.status)).name
        raise RuntimeError(f"Optimal parameters not found: {name}. {fit.message}")
    if np.isinf(pcov).any():
        from scipy.optimize import OptimizeWarning

        message = "Covariance of the parameters could not be estimated: the data leave some open."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    return fit.message
