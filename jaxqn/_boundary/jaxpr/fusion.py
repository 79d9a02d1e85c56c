"""Whether XLA will compile a solve into one CPU kernel, which makes a small one far faster.

From JAX 0.12 it does, unless the loop calls a library, as a sort, a factorisation or a product of
two matrices does. Earlier versions can be forced to, through XLA's `xla_cpu_small_call`
attribute, but then abort the process on some ordinary programs.
"""

import dataclasses
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxqn._boundary.jaxpr.reading import equations

# With larger arrays, the cost of calling many kernels no longer shows.
_SMALL_ARRAY = 32768
_LIBRARY_CALLS = frozenset(
    {"cholesky", "conv_general_dilated", "eig", "eigh", "fft", "lu", "qr", "sort", "svd"}
    | {"top_k", "triangular_solve"}
)


@dataclasses.dataclass(frozen=True)
class Survey:
    """What a program is made of."""

    small: bool
    fusible: bool

    @staticmethod
    def of(jaxpr: Jaxpr) -> "Survey":
        eqns = list(equations(jaxpr))
        return Survey(
            small=all(a.size <= _SMALL_ARRAY for eqn in eqns for a in _arrays(eqn)),
            fusible=jax.__version_info__ >= (0, 12) and not any(map(_calls_library, eqns)),
        )


def _arrays(eqn: JaxprEqn) -> list[Any]:
    return [v.aval for v in [*eqn.invars, *eqn.outvars] if hasattr(v.aval, "shape")]


def _calls_library(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name == "dot_general":
        return all(a.ndim > 1 for a in _arrays(eqn)[:2])
    return eqn.primitive.name in _LIBRARY_CALLS
