"""The solve's own batching rule, and its schedule on each platform.

Under JAX's rule for a loop, every problem takes as many turns as the slowest, and each operation
streams the whole batch through memory. That suits an accelerator. A CPU does far better solving
one problem after another in cache, each as one kernel.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from jaxqn._boundary.jaxpr.precision import with_precise_products
from jaxqn._boundary.kernel.fusion import fused

Function = Callable[..., Any]


def with_batching_rule(solve: Function) -> Function:
    """`solve`, on the best schedule for the platform, alone and under `jax.vmap`."""

    def alone(*leaves: Array) -> Any:
        return _deferred(lambda _, shared: solve(*shared), [], list(leaves))

    return _with_rule(alone, solve)


def _with_rule(alone: Function, solve: Function) -> Function:
    scheduled = jax.custom_batching.custom_vmap(alone)

    @scheduled.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(args)
        mapped = jax.tree.leaves(batched)

        def solve_one(own: list[Array], shared: list[Array]) -> Any:
            sources = iter(shared), iter(own)
            return solve(*jax.tree.unflatten(structure, [next(sources[flag]) for flag in mapped]))

        def solve_all(own: list[Array], shared: list[Array]) -> Any:
            return _schedule(solve_one, own, shared)

        own = [leaf for leaf, flag in zip(leaves, mapped, strict=True) if flag]
        shared = [leaf for leaf, flag in zip(leaves, mapped, strict=True) if not flag]
        # An enclosing vmap needs the rule again.
        out = _with_rule(solve_all, solve_all)(own, shared)
        return out, jax.tree.map(lambda _: True, out)

    return scheduled


def _schedule(solve_one: Function, own: list[Array], shared: list[Array]) -> Any:
    on_each_device = functools.partial(_on_each_device, solve_one)
    mesh, axes = _batch_axes(own)
    if not axes:
        return on_each_device(own, shared)
    return jax.shard_map(
        on_each_device,
        mesh=mesh,
        in_specs=(jax.P(axes), jax.P()),
        out_specs=jax.P(axes),
        axis_names=set(axes),
        check_vma=False,
    )(own, shared)


def _on_each_device(solve_one: Function, own: list[Array], shared: list[Array]) -> Any:
    undecided = jax.custom_batching.custom_vmap(functools.partial(_deferred, solve_one))

    @undecided.def_vmap
    def within_lockstep(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        out = jax.vmap(functools.partial(_in_lockstep, solve_one), axes)(*args)
        return out, jax.tree.map(lambda _: True, out)

    return undecided(own, shared)


def _deferred(solve_one: Function, own: list[Array], shared: list[Array]) -> Any:
    """Trace one solve, and leave the schedule until the platform and the devices are known."""
    one = [jnp.zeros_like(leaf, shape=leaf.shape[1:]) for leaf in own]
    program, shapes = jax.make_jaxpr(solve_one, return_shape=True)(one, shared)
    whole = not jax.sharding.get_abstract_mesh().manual_axes
    out = _solves.bind(*own, *shared, program=program, count=len(own), whole=whole)
    return jax.tree.unflatten(jax.tree.structure(shapes), out)


def _run(schedule: Function, solve: Function, count: int, *leaves: Any) -> Any:
    if not count:
        return solve(*leaves)
    return schedule(lambda own, shared: solve(*own, *shared), leaves[:count], leaves[count:])


def _plainly(*leaves: Any, program: ClosedJaxpr, count: int, whole: bool) -> Any:
    return _run(_in_turn, jaxpr_as_fun(program), count, *leaves)


def _types(*avals: Any, **params: Any) -> tuple[Any, Any]:
    traced = jax.make_jaxpr(functools.partial(_plainly, **params))(*avals)
    return traced.out_avals, traced.effects


def _on_cpu(program: ClosedJaxpr) -> tuple[Function, Function]:
    return _in_turn, fused(program)


def _elsewhere(program: ClosedJaxpr) -> tuple[Function, Function]:
    return _in_lockstep, with_precise_products(program)


def _lower(
    cpu: bool, context: Any, *leaves: Any, program: ClosedJaxpr, count: int, whole: bool
) -> Any:
    # `in_shardings` do not show in a trace, and a loop over a sharded batch would gather it.
    devices = getattr(context.module_context.axis_context, "num_devices", None)
    plan = _on_cpu if cpu and (devices == 1 or not whole) else _elsewhere
    return mlir.lower_fun(functools.partial(_run, *plan(program), count))(context, *leaves)


# A `program`, once or for each row of the first `count` operands: a `whole` batch, or a shard.
_solves = Primitive("jaxqn_solves")
_solves.multiple_results = True
_solves.def_impl(_plainly)
_solves.def_effectful_abstract_eval(_types)
mlir.register_lowering(_solves, functools.partial(_lower, False))
mlir.register_lowering(_solves, functools.partial(_lower, True), platform="cpu")


def _batch_axes(own: list[Array]) -> tuple[Any, tuple[str, ...]]:
    """The mesh, and those of its axes over which to divide the batch."""
    shardings = [jax.typeof(leaf).sharding for leaf in own]
    for sharding in shardings:
        if sharding.spec and (axes := sharding.spec[0]):
            return sharding.mesh, axes if isinstance(axes, tuple) else (axes,)
    # Automatic axes do not show in an array's type, so use all of them if the batch allows it.
    for mesh in (sharding.mesh for sharding in shardings):
        devices = math.prod(mesh.shape[axis] for axis in mesh.auto_axes)
        if devices > 1 and len(own[0]) and len(own[0]) % devices == 0:
            return mesh, mesh.auto_axes
    return None, ()


def _in_lockstep(solve_one: Function, own: list[Array], shared: list[Array]) -> Any:
    return jax.vmap(solve_one, (0, None))(own, shared)


def _in_turn(solve_one: Function, own: list[Array], shared: list[Array]) -> Any:
    return lax.map(lambda one: solve_one(one, shared), own)
