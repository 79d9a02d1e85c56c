"""SciPy's and JAX's method names, options and bounds, in jaxqn's terms."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._api.options import as_scalar
from jaxqn._base.pytree import pytree
from jaxqn._boundary.bounds import as_side
from jaxqn._boundary.jaxpr.cache import is_traced
from jaxqn._host.differences import FORWARD, Differences
from jaxqn._problem.limits import Ftol, Gtol
from jaxqn._search.line import LineSearch, Scalar
from jaxqn._search.wolfe import Wolfe
from jaxqn.line_search import zoom

BFGS, LBFGSB, JAX_LBFGS = "BFGS", "L-BFGS-B", "l-bfgs-experimental-do-not-rely-on-this"
SLSQP = "SLSQP"
OPEN = (-np.inf, np.inf)

# The defaults are those that a program written for SciPy expects.
ITERATIONS_PER_UNKNOWN = 200
FOR_DIFFERENCES = ("eps", "finite_diff_rel_step", "workers")
GTOL = 1e-5
# SLSQP's own default. The default rule of `sqp` meets it, and any tighter goal that can be met.
SLSQP_FTOL = 1e-6
_COMMON = {"gtol": None, "maxiter": None, "disp": False, "return_all": False, "trace": None}
_COMMON |= dict.fromkeys(FOR_DIFFERENCES)
_LIMITED = _COMMON | {"maxiter": 15_000, "maxfun": 15_000, "maxcor": 10, "maxls": None}
DEFAULTS: dict[str, Mapping[str, Any]] = {
    BFGS: _COMMON
    | {"norm": math.inf, "xrtol": None, "c1": 1e-4, "c2": 0.9, "hess_inv0": None}
    | {"line_search_maxiter": None},
    # But SciPy's default ftol ends many a fit to raw data far from its minimum, as a success.
    LBFGSB: _LIMITED | {"ftol": None, "iprint": -1},
    JAX_LBFGS: _LIMITED | {"ftol": None, "norm": math.inf, "maxgrad": None},
    SLSQP: {name: value for name, value in _COMMON.items() if name != "gtol"}
    | {"ftol": None, "iprint": 1},
}


def choose_method(method: Any, bounds: Any, constrained: bool) -> str:
    """The key of `DEFAULTS` that `method` means."""
    if method is None:
        return SLSQP if constrained else BFGS if bounds is None else LBFGSB
    for name in DEFAULTS:
        if isinstance(method, str) and method.lower() == name.lower():
            if constrained and name != SLSQP:
                raise ValueError(
                    f'{name} cannot honour constraints. Use method="SLSQP", or leave method out.'
                )
            return name
    raise ValueError(
        f"method={method!r:.80} is not supported. Choose from {', '.join(DEFAULTS)}, or see "
        "jaxqn.minimize for other quasi-Newton methods."
    )


def with_defaults(method: str, tol: Any, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Every option of `method`. One that is None or left out comes from `tol` or the default."""
    chosen = dict(DEFAULTS[method])
    if tol is not None:
        names = {LBFGSB: ["gtol", "ftol"], SLSQP: ["ftol"]}.get(method, ["gtol"])
        chosen |= dict.fromkeys(names, tol)
    for name, value in (options or {}).items():
        if name not in chosen:
            raise TypeError(
                f"{method} has no option {name!r}. Its options are {', '.join(chosen)}."
            )
        if value is not None:
            chosen[name] = value
    return chosen


def may_trace(chosen: Mapping[str, Any], has_gradient: bool) -> bool:
    """Whether to try to trace the objective. An option of finite differences asks for those."""
    trace = chosen["trace"]
    if not isinstance(trace, bool | np.bool_ | None):
        raise ValueError(f"trace must be True, False or None, but got {trace!r:.80}.")
    asked = [name for name in FOR_DIFFERENCES if chosen[name] is not None and not has_gradient]
    if trace and asked:
        raise ValueError(f"{asked[0]} is for finite differences, which trace=True rules out.")
    return not asked if trace is None else bool(trace)


def as_differences(jac: Any, chosen: Mapping[str, Any], sides: Any, n: int) -> Differences:
    """The scheme that `jac` names, within the bounds that `as_sides` gave."""

    def checked(name: str) -> np.ndarray | None:
        if chosen[name] is None:
            return None
        step = np.asarray(chosen[name], float)
        if step.shape not in [(), (1,), (n,)] or not np.isfinite(step).all():
            raise ValueError(
                f"{name} must be a finite number, or one for each of the {n} unknowns, but got "
                f"{chosen[name]!r:.80}."
            )
        return step

    absolute, relative = checked("eps"), checked("finite_diff_rel_step")
    # Given both, SciPy reads the relative step for a named scheme, and otherwise the absolute one.
    if not jac and absolute is not None:
        relative = None
    lower, upper = (np.broadcast_to(np.asarray(side, float), n) for side in sides or OPEN)
    return Differences(jac or FORWARD, lower, upper, absolute, relative)


def wants_summary(method: str, chosen: Mapping[str, Any]) -> bool:
    """Whether to print how the solve ended."""
    if method == SLSQP:
        return bool(chosen["disp"] and chosen["iprint"] > 0)
    return bool(chosen["disp"] > 0 or chosen.get("iprint", -1) >= 0)


def translate(method: str, chosen: Mapping[str, Any], n: int) -> dict[str, Any]:
    """The keyword arguments of `jaxqn.minimize`, for `n` unknowns."""

    # Checking here lets an error name the option as the user spelt it.
    def checked(name: str, dtype: Any, least: int = 0) -> Any:
        return as_scalar(name, chosen.get(name), dtype, least)

    maxiter, ratio = chosen["maxiter"], _norm_ratio(chosen.get("norm", math.inf), n)
    gtol = checked("gtol", float)
    settings = {
        "gtol": Gtol((GTOL if gtol is None else gtol) / ratio, presumed=gtol is None),
        "maxiter": ITERATIONS_PER_UNKNOWN * n if maxiter is None else maxiter,
    }
    if method == SLSQP:
        ftol = checked("ftol", float)
        loose = ftol is not None and (is_traced(ftol) or ftol > SLSQP_FTOL)
        return {"maxiter": settings["maxiter"], "ftol": Ftol(ftol, 1.0) if loose else None}
    if method == BFGS:
        return settings | {
            "method": "bfgs",
            "xtol": checked("xrtol", float),
            "hess_inv0": chosen["hess_inv0"],
            "line_search": _search(
                checked("line_search_maxiter", np.int32, 1), c1=chosen["c1"], c2=chosen["c2"]
            ),
        }
    memory = chosen["maxcor"]
    if not isinstance(memory, numbers.Integral) or memory < 1:
        raise ValueError(f"maxcor must be a concrete integer, at least 1, but got {memory!r}.")
    maxfun, maxgrad = checked("maxfun", np.int32, 1), checked("maxgrad", np.int32, 1)
    return settings | {
        "method": "lbfgs",
        "memory": memory,
        "ftol": chosen["ftol"],
        "maxfev": maxfun if maxgrad is None else jnp.minimum(maxfun, maxgrad),
        "line_search": _search(checked("maxls", np.int32, 1)),
    }


def _norm_ratio(order: Any, n: int) -> float:
    """The most by which this norm of a vector can exceed its largest entry, which jaxqn tests."""
    if not isinstance(order, numbers.Real) or not abs(float(order)) >= 1:
        raise ValueError(f"norm must be a concrete number with |norm| >= 1, but got {order!r}.")
    return float(n ** max(1 / float(order), 0))


@pytree
@dataclasses.dataclass(frozen=True)
class _CappedWolfe(Wolfe):
    """The default search, with the user's limit on its trials."""

    cap: Scalar = Wolfe.max_trials

    @property
    def max_trials(self) -> Scalar:  # type: ignore[override]
        return self.cap


def _search(cap: Any, **constants: Any) -> LineSearch:
    search = zoom(**constants)
    return search if cap is None else _CappedWolfe(**vars(search), cap=cap)


def as_sides(bounds: Any, n: int) -> tuple[Any, Any] | None:
    """SciPy's `bounds` as `(lower, upper)`. A single pair serves every unknown."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return as_side(bounds.lb, -np.inf), as_side(bounds.ub, np.inf)
    complaint = (
        f"bounds must hold a (min, max) pair for each of the {n} unknowns, or be a "
        f"scipy.optimize.Bounds, but got {bounds!r:.80}."
    )
    try:
        if isinstance(bounds, Array | np.ndarray) and bounds.dtype != object:
            lower, upper = bounds.T
        else:
            lower, upper = map(list, zip(*bounds, strict=True))
        count = len(lower)
    except (TypeError, ValueError) as error:
        raise ValueError(complaint) from error
    if count not in (1, n):
        raise ValueError(complaint)
    return as_side(lower, -np.inf), as_side(upper, np.inf)
