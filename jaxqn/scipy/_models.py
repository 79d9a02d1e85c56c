"""Fit a model by the route that suits it: compiled with it if it uses JAX, or else on the host."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._api import least_squares
from jaxqn._boundary.data import as_data
from jaxqn._boundary.jaxpr.cache import is_traced
from jaxqn._boundary.layout import is_array
from jaxqn._boundary.objective import explaining_tracers
from jaxqn._fit.normal import Normal
from jaxqn._host import fitter
from jaxqn._host.differences import CENTRAL, Differences, precision_of
from jaxqn.scipy._data import Columns, Data


class Fitted(NamedTuple):
    """Where a fit ended, by either route."""

    x: Any
    covariance: Any
    residual: Any
    status: Any
    nfev: Any


class Request(NamedTuple):
    """A call of `curve_fit`, checked."""

    f: Callable[..., Any]
    jac: Callable[..., Any] | None
    data: Data
    start: Any
    absolute_sigma: bool
    options: Mapping[str, Any]  # for `least_squares`

    def covariance(self, normal: Normal) -> Array:
        return normal.hess_inv() if self.absolute_sigma else normal.covariance()


def solve(request: Request, widen: bool) -> Fitted:
    """Outside a trace, and if asked to `widen`, it computes in float64 whatever JAX's setting."""
    data, errors = request.data, []
    # Under jit, even an operation on constants gives a tracer.
    traced = is_traced((vars(data), request.start, request.options, jnp.logical_not(True)))
    on_host = None
    for x in [] if traced or np.iscomplexobj(request.start) else data.forms:
        try:
            x = _as_float64(x)
            first = request.f(x, *_within_bounds(request))
        except Exception as error:
            errors.append(error)
            continue
        traced, on_host = is_traced(first), functools.partial(_on_host, request, x)
        if not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(first)):
            return on_host(first)
        break

    own = jax.dtypes.canonicalize_dtype(float) == np.float64
    widths = [True, False] if widen and not traced and not own else [own]
    for wide, x in itertools.product(widths, data.forms):
        with jax.enable_x64(wide):
            model = _traceable(request.f, _as_float64(x) if wide and not traced else x)
            start = _as_float64(request.start) if wide and not own else request.start
            try:
                with explaining_tracers("f"):
                    shape = jax.eval_shape(model, start).shape
            except Exception as error:
                errors.append(error)
                continue
            as_data(dict(x) if isinstance(x, Columns) else x, "xdata")
            as_data(data.y, "ydata")
            return _compiled(request, model, shape, jnp.asarray(start))
    if traced or on_host is None:
        raise errors[0]
    with jax.enable_x64(True):
        return on_host(None)


def _as_float64(x: Any) -> Any:
    return x.astype(float) if isinstance(x, np.ndarray) and x.dtype == np.float32 else x


def _within_bounds(request: Request) -> np.ndarray:
    return np.clip(_as_float64(request.start), *(request.options["bounds"] or (-np.inf, np.inf)))


def _traceable(f: Callable[..., Any], x: Any) -> Callable[[Array], Array]:
    def on_device(v: Any) -> Any:
        return jnp.asarray(v) if isinstance(v, np.ndarray) and is_array(v) else v

    x = {k: on_device(v) for k, v in x.items()} if isinstance(x, Columns) else on_device(x)
    return lambda p: jnp.asarray(f(x, *p))


def _compiled(request: Request, model: Any, shape: tuple[int, ...], start: Array) -> Fitted:
    misfit = request.data.misfit(shape, lambda: model(start))
    fit = least_squares.fit(
        lambda p: misfit(model(p)), start, (), misfit.keep, {**request.options, "method": "dense"}
    )
    covariance = request.covariance(Normal(**fit.state._curvature))
    return Fitted(fit.x, covariance, fit.residual, fit.status, fit.nfev)


def _on_host(request: Request, xdata: Any, first: Any) -> Fitted:
    """`first` is the model at the start, if that is known."""
    x0 = _within_bounds(request)
    first = np.array(request.f(xdata, *x0) if first is None else first)
    misfit, precision = request.data.misfit(first.shape, lambda: first), precision_of(first)
    sides = (
        np.broadcast_to(side, x0.shape) for side in request.options["bounds"] or (-np.inf, np.inf)
    )
    differences = Differences(CENTRAL, *sides)

    def real(columns: np.ndarray) -> np.ndarray:
        parts = (columns.real, columns.imag) if np.iscomplexobj(columns) else (columns,)
        return np.concatenate(parts, dtype=float)

    def of_model(model: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return real(misfit(np.asarray(model, np.result_type(first, float))))

    def residual(p: np.ndarray) -> np.ndarray:
        return of_model(request.f(xdata, *p))

    of_data, of_first = of_model(np.zeros(first.shape)), [of_model(first)]
    errors: dict[bytes, np.ndarray] = {}  # of the columns, at each point

    def linearise(p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r = of_first.pop() if of_first else residual(p)
        if not np.isfinite(r).all():
            return r, np.zeros((p.size, r.size))
        if request.jac is None:
            size = np.abs(r - of_data).max() + np.abs(r).max()
            rows, errors[p.tobytes()] = differences.jacobian(residual, p, r, size, precision)
            return r, rows
        J = np.asarray(request.jac(xdata, *p))
        if J.size != misfit.y.size * p.size or J.shape[-1] not in (p.size, J.size):
            raise ValueError(f"jac must return the shape {(misfit.y.size, p.size)}, not {J.shape}.")
        return r, real(misfit.whiten(J.reshape(-1, p.size))).T

    mask = np.resize(True if misfit.keep is None else misfit.keep, of_data.size)
    it, normal = fitter.fit(linearise, x0, mask, precision, request.options)
    if request.jac is None:
        # A column that differs from the others by no more than its own error is not independent.
        blur = np.maximum(errors.get(it.point.x.tobytes(), 0), 30 * precision ** (2 / 3))
        clear = np.abs(np.diagonal(normal.R)) > blur
        normal = normal._replace(R=normal.R * clear[:, None])
    with jax.enable_x64(True):
        covariance = np.asarray(request.covariance(normal))
    return Fitted(it.point.x, covariance, it.here.residual[: mask.size], it.status, it.nfev)
