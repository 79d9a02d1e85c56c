"""Turn a Python function into a pytree, so that it can be an argument of a jitted solve.

The function is traced on every call. What it computes becomes static, compared by its signature,
and every value that it read becomes a leaf. So a changed variable gives a fresh answer with no new
compilation, and batching and differentiation see closed-over values as ordinary arguments.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from jaxqn._base.pytree import STATIC, pytree
from jaxqn._boundary.jaxpr.reading import signature
from jaxqn._boundary.jaxpr.remesh import for_current_mesh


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
        values = [
            jax.new_ref(value) if isinstance(variable.aval, jax.ref.AbstractRef) else value
            for variable, value in zip(jaxpr.invars, self.operands, strict=False)
        ]
        flat = jax.core.eval_jaxpr(jaxpr, [], *values, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.program.outputs, flat)

    def changed(self, change: Callable[[Jaxpr], Jaxpr]) -> "Captured":
        """The function whose jaxpr is `change` of this one's."""
        key, outputs, jaxpr = vars(self.program).values()
        return Captured(self.operands, _Program((key, change), outputs, change(jaxpr)))


def capture(function: Callable[..., Any], bound: Any, *inputs: Any, lift: bool = False) -> Captured:
    """Trace `function(bound, *inputs)` to a function of `inputs`.

    `bound` is a pytree of arrays. Of `inputs`, only the types matter. `lift` makes leaves of its
    literals even under a trace, for a function that another `capture` will put out.
    """
    leaves, structure = jax.tree.flatten(bound)

    # A new function defeats JAX's trace cache, which would miss a changed variable.
    def afresh(leaves: list[Any], *inputs: Any) -> Any:
        return function(jax.tree.unflatten(structure, leaves), *inputs)

    closed, shapes = jax.make_jaxpr(afresh, return_shape=True)(leaves, *inputs)
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in closed.effects):
        raise TypeError(
            "A solve can read a jax.Ref, but not write to one: it needs a pure function. Return "
            "the value as aux, with has_aux=True, and store result.aux afterwards."
        )
    consts = [c[...] if isinstance(c, jax.Ref) else c for c in closed.consts]
    # Inside jit, the caller's compilation is the cache, and literals are worth more to XLA.
    lifted = lift or not is_staging()
    jaxpr, literals = _lift_literals(closed.jaxpr) if lifted else (closed.jaxpr, {})
    jaxpr = jaxpr.replace(constvars=[], invars=[*literals, *jaxpr.constvars, *jaxpr.invars])
    operands = [*literals.values(), *consts, *leaves]
    return Captured(operands, _Program(signature(jaxpr), jax.tree.structure(shapes), jaxpr))


def programs(tree: Any) -> list[Jaxpr]:
    """The jaxprs of the captured functions in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Captured))
    return [node.program.jaxpr for node in nodes if isinstance(node, Captured)]


def is_staging() -> bool:
    """Whether even constants are traced, as under `jit`."""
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
