"""Turn a Python function into a pytree, so that it can be an argument of a jitted solve.

The function is traced on every call. What it computes becomes static, compared by structure, and
every value that it read becomes a leaf. So a changed variable gives a fresh answer with no new
compilation, and batching and differentiation see closed-over values as ordinary arguments.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxqn._base.pytree import STATIC, pytree
from jaxqn._boundary.jaxpr.remesh import for_current_mesh

# These primitives carry derivative rules as closures, which are new in every trace. The first
# derivative of an objective is traced with it, so a changed rule still changes the key.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


@dataclasses.dataclass(frozen=True)
class _Program:
    key: Hashable = dataclasses.field(repr=False)
    outputs: Any  # their tree structure
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)


@pytree
@dataclasses.dataclass(frozen=True)
class Captured:
    """A traced function, callable on arguments of the shapes that it was traced with."""

    operands: list[Any]
    program: _Program = dataclasses.field(metadata=STATIC)

    def __call__(self, *inputs: Any) -> Any:
        jaxpr = for_current_mesh(self.program.jaxpr)
        flat = jax.core.eval_jaxpr(jaxpr, [], *self.operands, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.program.outputs, flat)


def capture(function: Callable[..., Any], bound: Any, *inputs: Any) -> Captured:
    """Trace `function(bound, *inputs)` to a function of `inputs`.

    `bound` is a pytree of arrays. Of `inputs`, only the shapes matter.
    """
    # The lambda defeats JAX's trace cache, which would miss a changed variable.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(
        bound, *inputs
    )
    # Inside jit, the caller's compilation is the cache, and literals are worth more to XLA.
    jaxpr, literals = (closed.jaxpr, {}) if _is_staging() else _lift_literals(closed.jaxpr)
    jaxpr = jaxpr.replace(constvars=[], invars=[*literals, *jaxpr.constvars, *jaxpr.invars])
    operands = [*literals.values(), *closed.consts, *jax.tree.leaves(bound)]
    return Captured(operands, _Program(_structure(jaxpr), jax.tree.structure(shapes), jaxpr))


def _is_staging() -> bool:
    return isinstance(jnp.logical_not(True), jax.core.Tracer)


def _lift_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, dict[Var, Any]]:
    """Replace each literal by a new variable, and give the variables' values."""
    values = {}

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or aval.dtype == jax.dtypes.float0:
            return atom
        variable = Var(aval)
        values[variable] = np.asarray(atom.val, aval.dtype)
        return variable

    eqns = [eqn.replace(invars=[lift(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
    return jaxpr.replace(eqns=eqns, outvars=[lift(atom) for atom in jaxpr.outvars]), values


def _structure(jaxpr: Jaxpr) -> Hashable:
    """A key that two jaxprs share only if they compute the same function."""
    numbers: dict[Var, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers.setdefault(atom, len(numbers))

    def describe(eqn: Any) -> Hashable:
        params = eqn.params
        if eqn.primitive.name in _CUSTOM_DERIVATIVES:
            params = {"call_jaxpr": params["call_jaxpr"]}
        settings = tuple((key, _parameter(value)) for key, value in params.items())
        return eqn.primitive, settings, tuple(map(name, [*eqn.invars, *eqn.outvars]))

    inputs = tuple(
        (name(variable), variable.aval) for variable in [*jaxpr.constvars, *jaxpr.invars]
    )
    return inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _parameter(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr):
        return _structure(value.jaxpr), _parameter(value.consts)
    if isinstance(value, Jaxpr):
        return _structure(value)
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    return (type(value), value) if _is_hashable(value) else _Identity(value)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
