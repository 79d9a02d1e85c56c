"""The options of every solver: declared once, and checked."""

import inspect
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqn._api.state import QNState
from jaxqn._boundary.data import as_data
from jaxqn._boundary.layout import Layout, is_traceable, list_as_array
from jaxqn._problem.limits import Ftol, Gtol, Limits
from jaxqn._search.line import LineSearch

DEFAULT_MAXITER = 10_000
# A dense solve then needs up to 10 GB in float64.
DEFAULT_DENSE_LIMIT = 20_000
DENSE_COPIES = 3  # at worst, as in a factorisation; `bfgs` holds one
_LARGEST_COUNT = 2**31 - 1


class Options(TypedDict, total=False):
    """The keyword arguments of every minimiser; `jaxqn.minimize` documents them."""

    gtol: ArrayLike | None
    ftol: ArrayLike | None
    xtol: ArrayLike | None
    maxiter: ArrayLike | None
    maxfev: ArrayLike | None
    has_aux: bool
    value_and_grad: bool | Literal["forward"]
    bounds: tuple[Any, Any] | Mapping[Any, Any] | None
    hess_inv0: ArrayLike | None
    state: QNState | None
    line_search: LineSearch | None
    history: bool | Literal["full"]
    callback: Callable[[QNState], Any] | None
    progress: bool
    dense_limit: int | None
    max_step: ArrayLike | None
    fixed: Any


_SWITCHES = {
    "has_aux": (False, True),
    "value_and_grad": (False, True, "forward"),
    "history": (False, True, "full"),
    "progress": (False, True),
    "normalize": (False, True),
}
DEFAULTS: dict[str, Any] = {
    name: False if name in _SWITCHES else None for name in Options.__annotations__
}

F = TypeVar("F", bound=Callable[..., Any])


def lists_options(*, without: Collection[str] = ()) -> Callable[[F], F]:
    """Make `help` and `inspect.signature` show the options in place of `**options`."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        *named, rest = signature.parameters.values()
        options = [
            inspect.Parameter(name, rest.KEYWORD_ONLY, default=DEFAULTS[name], annotation=kind)
            for name, kind in Options.__annotations__.items()
            if name not in without
        ]
        # A function that takes any method also takes that method's own options.
        tail = [rest] if rest.annotation is Any else []
        function.__signature__ = signature.replace(parameters=[*named, *options, *tail])  # type: ignore[attr-defined]
        return function

    return decorate


def check_names(options: Mapping[str, Any], known: Collection[str], who: str) -> None:
    """Refuse an unknown option, and a switch in an unknown position."""
    for name, value in options.items():
        if name not in known:
            raise TypeError(f"{who} has no option {name!r}. Its options are {', '.join(known)}.")
        if name in _SWITCHES and not any(
            isinstance(value, bool | np.bool_ | str) and value == ok for ok in _SWITCHES[name]
        ):
            raise ValueError(f"{name} must be one of {_SWITCHES[name]}, but got {value!r}.")
    memory = options.get("memory", 1)
    if not isinstance(memory, numbers.Integral) or memory < 1:
        raise ValueError(f"memory must be a concrete integer, at least 1, but got {memory!r}.")


def as_tuple(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is the one extra argument."""
    return args if isinstance(args, tuple) else (args,)


def as_args(args: Any) -> tuple[Any, ...]:
    """The extra arguments, as JAX can hold them."""
    return as_data(as_tuple(args))


def as_scalar(name: str, value: Any, dtype: Any, least: int = 0) -> Any:
    """A tolerance or a budget as a scalar array. A traced one is checked when the solve runs."""
    if value is None:
        return None
    if np.ndim(value) != 0 or not isinstance(value, numbers.Real | np.ndarray | Array):
        raise TypeError(
            f"{name} must be a number, but got {value!r:.80}. For one value per problem, map over "
            "it with jax.vmap."
        )
    if isinstance(value, jax.core.Tracer):
        return jnp.asarray(value).astype(dtype)
    if not np.asarray(value, float) >= least:
        raise ValueError(f"{name} must be at least {least}, but got {value}.")
    if np.dtype(dtype).kind == "i":
        value = min(float(np.asarray(value, float)), _LARGEST_COUNT)
    return np.asarray(value, dtype)


def as_limits(options: Mapping[str, Any], dtype: Any) -> Limits:
    """The tolerances and budgets. Every search is finite, so `maxiter` also limits evaluations."""
    maxiter, maxfev = options["maxiter"], options["maxfev"]
    max_step = as_scalar("max_step", options["max_step"], dtype)
    if isinstance(max_step, np.ndarray) and max_step == 0:
        raise ValueError("max_step must be positive. Leave it out for no limit.")
    presumed: Any
    gtol, presumed = options["gtol"], None
    if isinstance(gtol, Gtol):
        gtol, presumed = gtol.value, np.bool_(gtol.presumed)
    ftol, most = options["ftol"] if isinstance(options["ftol"], Ftol) else (options["ftol"], None)
    return Limits(
        gtol=as_scalar("gtol", gtol, dtype),
        ftol=as_scalar("ftol", ftol, dtype),
        xtol=as_scalar("xtol", options["xtol"], dtype),
        maxiter=as_scalar("maxiter", DEFAULT_MAXITER if maxiter is None else maxiter, np.int32),
        maxfev=as_scalar("maxfev", _LARGEST_COUNT if maxfev is None else maxfev, np.int32, 1),
        max_step=max_step,
        presumed=presumed,
        most=as_scalar("", most, dtype),
    )


def as_search(search: Any, dtype: Any) -> LineSearch:
    """The line search, with its constants in the solver's dtype."""
    if not isinstance(search, LineSearch):
        raise TypeError(
            f"line_search must come from jaxqn.line_search, but got {search!r:.80}. "
            "For example: line_search=jaxqn.line_search.zoom()."
        )
    return jax.tree.map(lambda c: as_scalar("A line search constant", c, dtype), search)


def as_first_inverse(H: Any, layout: Layout, positive: bool = True) -> Array | None:
    """`hess_inv0` as a diagonal or a matrix."""
    if H is None:
        return None
    H, n = list_as_array(H), layout.size
    numeric = is_traceable(H) or type(H) is int
    if not numeric or np.shape(H) not in [(), (n,), (n, n)]:
        raise ValueError(
            f"hess_inv0 must be a scalar, a diagonal of shape ({n},) or a matrix of shape "
            f"({n}, {n}), but got {type(H).__name__} of shape {np.shape(H)}. To reuse an earlier "
            "solve, pass state=result.state."
        )
    if positive and isinstance(H, jax.core.Tracer):
        # The solve itself checks the diagonal, and calls a NaN invalid.
        if H.ndim == 2:
            H = H.astype(layout.dtype)
            factor = jnp.linalg.cholesky(_equilibrated(jax.lax.stop_gradient(H), jnp))
            H = jnp.where(jnp.all(jnp.isfinite(factor)), H, jnp.nan)
    elif positive and not _is_positive_definite(np.asarray(H)):
        raise ValueError(
            "hess_inv0 must be positive definite, but it has an eigenvalue that is not positive. "
            "Pass a positive scalar or diagonal, or leave it out."
        )
    return jnp.full(n, H, layout.dtype) if np.ndim(H) == 0 else jnp.asarray(H, layout.dtype)


def _is_positive_definite(H: np.ndarray) -> bool:
    if not np.all((np.diagonal(H) if H.ndim == 2 else H) > 0):
        return False
    try:
        if H.ndim == 2 and np.all(np.isfinite(H)):
            np.linalg.cholesky(_equilibrated(H.astype(np.result_type(H, np.float32)), np))
    except np.linalg.LinAlgError:
        return False
    return True


def _equilibrated(H: Any, xp: Any) -> Any:
    """H's symmetric part with a unit diagonal, raised by what rounding may have taken from it."""
    root, n = xp.sqrt(xp.diagonal(H)), len(H)
    scaled = H / root[:, None] / root[None, :]
    return (scaled + scaled.T) / 2 + 4 * n * xp.finfo(H.dtype).eps * xp.eye(n, dtype=H.dtype)


def is_too_large(rows: int, layout: Layout, limit: int | None) -> bool:
    """Whether a Jacobian, or its square factor, has more entries than `dense_limit` allows."""
    limit = DEFAULT_DENSE_LIMIT if limit is None else limit
    return max(rows, layout.size) * layout.size > limit**2


def check_dense_size(layout: Layout, limit: int | None, remedy: str = "jaxqn.lbfgs") -> None:
    """Refuse, before allocating it, a matrix that is probably a mistake."""
    limit = DEFAULT_DENSE_LIMIT if limit is None else limit
    if layout.size > limit:
        gigabytes = DENSE_COPIES * layout.size**2 * layout.dtype.itemsize / 1e9
        raise ValueError(
            f"A dense method on {layout.size:,} unknowns needs up to {gigabytes:,.0f} GB of "
            f"memory. Use {remedy}, or raise dense_limit, which is {limit:,}."
        )


def check_jacobian_size(rows: int, layout: Layout, limit: int | None) -> None:
    """Refuse a Jacobian with more entries than the largest square matrix that is allowed."""
    limit = DEFAULT_DENSE_LIMIT if limit is None else limit
    check_dense_size(layout, limit, 'method="krylov"')
    if is_too_large(rows, layout, limit):
        gigabytes = rows * layout.size * layout.dtype.itemsize / 1e9
        raise ValueError(
            f"The Jacobian of {rows:,} residuals in {layout.size:,} unknowns takes "
            f'{gigabytes:,.1f} GB, and a fit holds several. Use method="krylov", or raise '
            f"dense_limit, which is {limit:,}."
        )
