"""Format 1, in which a state held the loop's own fields. Nothing else in the package knows it.

The names and the order of the fields below are what its checkpoints hold, and must not change.
"""

import dataclasses
import sys
import types
from collections import namedtuple
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxqn._api import curvature, memory
from jaxqn._api.result import History, Result
from jaxqn._api.state import FORMAT, QNState
from jaxqn._base.pytree import as_dict, pytree
from jaxqn._base.status import Status
from jaxqn._boundary.layout import Split

Iterate = namedtuple(
    "Iterate",
    "point nit nfev status step_size curvature spare fresh scale direction length line monitor",
)
Line = namedtuple(
    "Line", "value slope noise resolution alpha low high best_alpha best_value trials retreating"
)
Trial = namedtuple("Trial", "alpha value slope")
Monitor = namedtuple(
    "Monitor",
    "start peak extent decrease last_length lowest_fun lowest_sensitivity stalls restarts "
    "checkpoint travel stationary",
)
RootIterate = namedtuple(
    "RootIterate",
    "point nit nfev status step_size x g curvature fresh direction limit rejections snap extent "
    "peak excursion",
)
Excursion = namedtuple("Excursion", "left alpha last_resort failures milestone crawl")

InverseHessian = namedtuple("InverseHessian", "H")
Factor = namedtuple("Factor", "R")
TrustRegion = namedtuple("TrustRegion", "B axes radius")
Weights = namedtuple("Weights", "diagonal")
Limited = namedtuple("Limited", "S Y rho R_inv initial gamma slot")
Linear = namedtuple("Linear", "H J columns")
_WITH_SPARE = (InverseHessian, Factor, TrustRegion)

_INTEGERS = {"trials", "stalls", "restarts", "rejections", "left", "failures", "crawl"}
_FLAGS = {"retreating", "stationary", "fresh", "snap", "last_resort"}
# Until x had moved this far since a restart, the model that counted was the spare one.
_TRUSTED_TRAVEL = 0.01


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Format1State:
    """A `QNState` of format 1. `jaxqn.storage.upgrade` makes it usable."""

    _x: Split
    _fun: Split
    _grad: Split
    _aux: Split
    _iterate: Any

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # Unpickling has already made the object, so it can only be turned into a current one.
        object.__setattr__(self, "__class__", QNState)
        vars(self).update(vars(upgrade(Format1State(**fields))))


def restore_module_names() -> None:
    """Let pickle find each class where format 1 had it.

    Those that are not listed are still there with the same fields: `Split`, the curvatures of
    `_models`, and the results of `jaxqn.scipy`.
    """
    modules: dict[str, dict[str, type]] = {
        "_state": {"QNState": Format1State, "Result": Result, "History": History},
        "_status": {"Status": Status},
        "_core": {},
        "_core.driver": {"Iterate": Iterate},
        "_core.search": {"Line": Line, "Trial": Trial},
        "_core.stopping": {"Monitor": Monitor},
        "_core.equations": {"RootIterate": RootIterate, "Excursion": Excursion},
        "_core.root_steps": {"Linear": Linear},
    }
    for name, classes in modules.items():
        module = sys.modules[f"jaxqn.{name}"] = types.ModuleType(f"jaxqn.{name}", __doc__)
        vars(module).update(classes, __path__=[])


def upgrade(old: Format1State) -> QNState:
    """All that can be read, and the curvature. The working memory is left empty."""
    it = old._iterate
    model, fresh = as_dict(it.curvature), jnp.zeros_like(it.status, bool)
    if isinstance(it, Iterate):
        trusted = jnp.asarray(it.monitor.travel) > _TRUSTED_TRAVEL
        fresh = it.fresh & trusted
        for name, spare in ({} if it.spare is None else as_dict(it.spare)).items():
            mask = lax.expand_dims(trusted, range(trusted.ndim, spare.ndim))
            model[name] = jnp.where(mask, model[name], spare)
    *batch, size = it.direction.shape
    return QNState(
        _format=jnp.full_like(it.status, FORMAT),
        _x=old._x,
        _fun=old._fun,
        _grad=old._grad,
        _aux=old._aux,
        nit=it.nit,
        nfev=it.nfev,
        status=it.status,
        _kind=jnp.full_like(it.status, curvature.kind_code(model)),
        _curvature=model,
        _fresh=fresh,
        _memory=memory.empty(tuple(batch), size, it.direction.dtype),
    )


def template(state: QNState) -> Format1State:
    """`state` in format 1, with zeros for the working memory."""
    rows = state._memory["vectors"]
    batch = state.status.shape
    make: Callable[..., Any] = jnp.zeros
    if isinstance(rows, jax.ShapeDtypeStruct):

        def make(shape: tuple[int, ...], dtype: Any) -> Any:
            sharding = state.status.sharding  # that of the batch
            return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)

    def blank(kind: Any, **given: Any) -> Any:
        def scalar(name: str) -> Any:
            return make(
                batch, jnp.int32 if name in _INTEGERS else bool if name in _FLAGS else rows.dtype
            )

        return kind(*(given[name] if name in given else scalar(name) for name in kind._fields))

    kinds = (*_WITH_SPARE, Weights, Limited, Linear)
    kind = next(kind for kind in kinds if set(kind._fields) == state._curvature.keys())
    model, vector = kind(**state._curvature), make((*batch, rows.shape[-1]), rows.dtype)
    shared: dict[str, Any] = {
        "point": None,
        "nit": state.nit,
        "nfev": state.nfev,
        "status": state.status,
    }
    shared |= {"curvature": model, "direction": vector}
    if kind is Linear:
        vectors = dict.fromkeys(["x", "g", "extent", "peak"], vector)
        it = blank(RootIterate, **shared, **vectors, excursion=blank(Excursion))
    else:
        it = blank(
            Iterate,
            **shared,
            spare=model if kind in _WITH_SPARE else None,
            scale=vector,
            line=blank(Line, low=blank(Trial), high=blank(Trial)),
            monitor=blank(Monitor),
        )
    return Format1State(state._x, state._fun, state._grad, state._aux, it)
