"""Ask XLA to compile a small solve into one CPU kernel.

Launching a kernel costs more than most operations of a small solve. XLA fuses a loop only while its
own estimate finds it small, and an ordinary fit is just over that line. But it compiles any call
that is tagged `xla_cpu_small_call` as one kernel, if nothing in it goes to a library.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun

from jaxqn._boundary.jaxpr.reading import equations
from jaxqn._boundary.jaxpr.rewriting import rewritten, types_of
from jaxqn._boundary.kernel import known, plain

# A kernel has one thread and no tuned library. So it loses beyond this many entries in an array, or
# this many multiplications in one product or factorisation.
SMALL_ARRAY, SMALL_WORK = 2**15, 2**17
# It also holds a copy of f for each place that calls it. Beyond this many operations in all, or
# multiplications, the first call would take several times as long.
MOST_OPERATIONS, MOST_WORK = 10_000, 2**21
# From this version, XLA ignores a tag that it cannot honour. Before it, the compilation fails.
FORGIVING = (0, 12, 2)


def fused(program: ClosedJaxpr) -> Callable[..., list[Any]]:
    """The program as a function, which is one kernel if that is safe and pays. For a CPU alone."""
    tried = jax.__version_info__ >= FORGIVING or jax.__version_info__ == known.VERSION
    if not tried or program.effects or not _pays(program.jaxpr):
        return jaxpr_as_fun(program)
    jaxpr = rewritten(program.jaxpr, plain.replacement)
    plainly = jaxpr_as_fun(ClosedJaxpr(jaxpr, program.consts))
    call: Callable[..., list[Any]]
    if jax.__version_info__ >= FORGIVING:
        call = jax.jit(plainly)
    elif known.compiles(jaxpr):
        call = known.reading_every_input(plainly)
    else:
        return jaxpr_as_fun(program)
    # JAX tags whatever made a value, and an input that is passed through was made elsewhere.
    made = {variable for eqn in jaxpr.eqns for variable in eqn.outvars}

    def kernel(*inputs: Any) -> list[Any]:
        return [
            _tagged(value) if isinstance(atom, Var) and atom in made else value
            for atom, value in zip(jaxpr.outvars, call(*inputs), strict=True)
        ]

    return kernel


def _tagged(value: Any) -> Any:
    return set_xla_metadata(value, xla_cpu_small_call="true", inlineable="false")


def _pays(jaxpr: Jaxpr) -> bool:
    eqns = list(equations(jaxpr))
    small = len(eqns) <= MOST_OPERATIONS and all(map(_is_small, eqns))
    return small and sum(map(plain.work, eqns)) <= MOST_WORK


def _is_small(eqn: JaxprEqn) -> bool:
    sizes = (getattr(aval, "size", 0) for aval in types_of(eqn))
    short = all(not jax.export.is_symbolic_dim(size) and size <= SMALL_ARRAY for size in sizes)
    return short and plain.work(eqn) <= SMALL_WORK
