"""Whether XLA can compile a solve into one CPU kernel, which makes a small one 5-20 times faster.

From JAX 0.12 it does so by itself, unless the loop calls a library, as a sort, a factorisation
or a product of two matrices does. Earlier versions have to be asked.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

FUSES_UNASKED = jax.__version_info__ >= (0, 12)

# Asking for a kernel that XLA cannot emit is fatal, so this lists what is known to work. Larger
# reductions go to a library, and with larger arrays the cost of calling kernels no longer shows.
_SMALL_REDUCTION, _SMALL_ARRAY = 2048, 32768
_REDUCTIONS = "reduce_and reduce_max reduce_min reduce_or reduce_sum"
_PLAIN = f"""
    {_REDUCTIONS} abs acos add add_any and asin atan atan2 broadcast_in_dim ceil clamp concatenate
    cond convert_element_type cos cosh custom_jvp_call custom_vjp_call div dot_general
    dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor ge gt integer_pow iota is_finite
    jit le log log1p logistic lt max min mul ne neg not optimization_barrier or pad pow rem reshape
    rev rsqrt select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh transpose unstack while
"""
_PLAIN_IF_UNASKED = "argmax argmin cumprod cumsum gather reduce_prod scan scatter scatter-add"
_FUSIBLE = frozenset((_PLAIN + _PLAIN_IF_UNASKED * FUSES_UNASKED).split())
_DTYPES = ("bool", "int32", "int64", "float32", "float64")


@dataclasses.dataclass(frozen=True)
class Survey:
    """What a program is made of."""

    small: bool
    fusible: bool

    @staticmethod
    def of(jaxpr: Jaxpr) -> "Survey":
        eqns = list(_equations(jaxpr))
        small = all(a.size <= _SMALL_ARRAY for eqn in eqns for a in _arrays(eqn))
        return Survey(small, small and all(map(_is_fusible, eqns)))


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which must be fusible and run on one device, compiled to a single kernel."""
    if FUSES_UNASKED:
        return function
    return lambda *args: set_xla_metadata(
        jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false"
    )


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _arrays(eqn: JaxprEqn) -> list[Any]:
    return [v.aval for v in [*eqn.invars, *eqn.outvars] if hasattr(v.aval, "shape")]


def _is_fusible(eqn: JaxprEqn) -> bool:
    name, arrays = eqn.primitive.name, _arrays(eqn)
    if name not in _FUSIBLE or any(a.dtype.name not in _DTYPES for a in arrays):
        return False
    if name == "dot_general":
        _, (batch, _) = eqn.params["dimension_numbers"]
        vector = min(arrays[:2], key=lambda a: a.ndim)
        floating = all(a.dtype.kind == "f" for a in arrays)
        return floating and not batch and vector.ndim <= 1 and vector.size <= _SMALL_REDUCTION
    return name not in _REDUCTIONS.split() or arrays[0].size <= _SMALL_REDUCTION
