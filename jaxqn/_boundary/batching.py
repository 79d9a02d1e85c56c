"""The solve's own batching rule.

Under JAX's rule for a loop, every problem takes as many turns as the slowest, and each operation
streams the whole batch through memory. That suits an accelerator. A CPU does far better solving
one problem after another in cache.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxqn._boundary.jaxpr import fusion

Function = Callable[..., Any]

# A smaller batch is over too soon for the schedule to matter.
LARGE_BATCH = 64
# Problems in lockstep on a CPU: enough to share the overhead, few enough to stay in cache.
CHUNK = 128


def with_batching_rule(solve: Function) -> Function:
    """`solve`, which `jax.vmap` then runs on the best schedule for the platform."""
    scheduled = jax.custom_batching.custom_vmap(solve)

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
        out = with_batching_rule(solve_all)(own, shared)
        return out, jax.tree.map(lambda _: True, out)

    return scheduled


def _schedule(solve_one: Function, own: list[Array], shared: list[Array]) -> Any:
    in_lockstep, on_cpu = (functools.partial(run, solve_one) for run in (_in_lockstep, _on_cpu))

    def on_each_device(own: list[Array], shared: list[Array]) -> Any:
        return lax.platform_dependent(own, shared, cpu=on_cpu, default=in_lockstep)

    def unless_sharded(own: list[Array], shared: list[Array]) -> Any:
        # `in_shardings` do not show in a trace, and a loop over a sharded batch would gather it.
        return lax.cond(_on_one_device.bind(), on_cpu, in_lockstep, own, shared)

    mesh, axes = _batch_axes(own)
    if axes:
        return jax.shard_map(
            on_each_device,
            mesh=mesh,
            in_specs=(jax.P(axes), jax.P()),
            out_specs=jax.P(axes),
            axis_names=set(axes),
            check_vma=False,
        )(own, shared)
    if jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().manual_axes:
        return lax.platform_dependent(own, shared, cpu=unless_sharded, default=in_lockstep)
    return on_each_device(own, shared)


def _lower_on_one_device(context: mlir.LoweringRuleContext) -> Any:
    alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    return mlir.lower_fun(lambda: np.bool_(alone), multiple_results=False)(context)


# Whether the program runs on one device. It is a constant once lowered, so XLA keeps one branch.
_on_one_device = Primitive("jaxqn_on_one_device")
_on_one_device.def_impl(lambda: np.False_)
_on_one_device.def_abstract_eval(lambda: jax.typeof(np.False_))
mlir.register_lowering(_on_one_device, _lower_on_one_device)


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


def _on_cpu(solve_one: Function, own: list[Array], shared: list[Array]) -> Any:
    def in_turn(own: list[Array], shared: list[Array]) -> Any:
        return lax.map(lambda one: solve_one(one, shared), own)

    size = own[0].shape[0]
    if jax.export.is_symbolic_dim(size) or size < LARGE_BATCH:
        return in_turn(own, shared)
    program = jax.make_jaxpr(solve_one)([leaf[0] for leaf in own], shared)
    survey = fusion.Survey.of(program.jaxpr)
    if survey.fusible or program.effects or not survey.small:
        return in_turn(own, shared)

    # Unfused, a small problem is all overhead, which a chunk in lockstep shares.
    chunks = math.ceil(size / CHUNK)
    rows = np.resize(np.arange(size, dtype=np.int32), (chunks, math.ceil(size / chunks)))
    solve_chunk = jax.vmap(lambda row: solve_one([leaf[row] for leaf in own], shared))
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:size], lax.map(solve_chunk, rows))
