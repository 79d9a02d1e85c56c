"""Replay a jaxpr under a mesh other than the one that it was traced with.

A jaxpr names a mesh in its types and parameters. The batching rule makes that mesh's axes manual,
and JAX refuses to mix the two. It also refuses to batch a value that names no mesh over an
explicit axis, which the derivative rule needs.
"""

import functools
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var


def on_mesh_of(tree: Any) -> Any:
    """A context whose mesh is that of these arrays, if they name one."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    mesh = next((m for m in meshes if not m.empty), jax.sharding.get_abstract_mesh())
    return jax.sharding.use_abstract_mesh(mesh)


def for_current_mesh(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr`, with the current mesh wherever it names none or one that has since become manual."""
    mesh = jax.sharding.get_abstract_mesh()
    if not (mesh.manual_axes or mesh.explicit_axes):
        return jaxpr
    context = jax.make_jaxpr(jax.lax.neg)(0.0).eqns[0].ctx

    def retyped(aval: Any) -> Any:
        return aval.update(sharding=moved(aval.sharding)) if hasattr(aval, "sharding") else aval

    @functools.cache
    def renamed(variable: Var) -> Var:
        return type(variable)(retyped(variable.aval))

    def atoms(items: Any) -> list[Any]:
        return [
            Literal(a.val, retyped(a.aval)) if isinstance(a, Literal) else renamed(a) for a in items
        ]

    def equation(eqn: Any) -> Any:
        params = eqn.params
        if eqn.primitive.name != "shard_map":  # whose body has a mesh of its own
            params = {name: moved(value) for name, value in params.items()}
        return eqn.replace(
            invars=atoms(eqn.invars),
            outvars=atoms(eqn.outvars),
            params=params,
            ctx=context if mesh.manual_axes else eqn.ctx,
        )

    def program(inner: Jaxpr) -> Jaxpr:
        return inner.replace(
            constvars=atoms(inner.constvars),
            invars=atoms(inner.invars),
            outvars=atoms(inner.outvars),
            eqns=[equation(eqn) for eqn in inner.eqns],
        )

    def moved(value: Any) -> Any:
        if isinstance(value, jax.NamedSharding) and (mesh.manual_axes or value.mesh.empty):
            return value.update(mesh=mesh)
        if isinstance(value, ClosedJaxpr):
            return ClosedJaxpr(program(value.jaxpr), value.consts)
        if isinstance(value, Jaxpr):
            return program(value)
        return tuple(map(moved, value)) if type(value) is tuple else value

    return program(jaxpr)
