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
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import mlir

from jaxqn._base import control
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
    """Trace one solve, and leave the schedule until the platform and the devices are known."""

    @jax.custom_batching.custom_vmap
    def undecided(own: list[Array], shared: list[Array]) -> Any:
        one = [jnp.zeros_like(leaf, shape=leaf.shape[1:]) for leaf in own]
        program, shapes = jax.make_jaxpr(solve_one, return_shape=True)(one, shared)
        whole = not jax.sharding.get_abstract_mesh().manual_axes
        out = _batch.bind(*own, *shared, program=program, count=len(own), whole=whole)
        return jax.tree.unflatten(jax.tree.structure(shapes), out)

    @undecided.def_vmap
    def within_lockstep(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        out = jax.vmap(functools.partial(_in_lockstep, solve_one), axes)(*args)
        return out, jax.tree.map(lambda _: True, out)

    return undecided(own, shared)


def _run(schedule: Function, *leaves: Any, program: ClosedJaxpr, count: int, whole: bool) -> Any:
    def solve_one(own: list[Array], shared: list[Array]) -> Any:
        return jax.core.eval_jaxpr(program.jaxpr, program.consts, *own, *shared)

    return schedule(solve_one, list(leaves[:count]), list(leaves[count:]))


def _types(*avals: Any, **params: Any) -> tuple[Any, Any]:
    traced = jax.make_jaxpr(functools.partial(_run, _in_turn, **params))(*avals)
    return traced.out_avals, traced.effects


def _lower(cpu: bool, context: mlir.LoweringRuleContext, *leaves: Any, **params: Any) -> Any:
    # `in_shardings` do not show in a trace, and a loop over a sharded batch would gather it.
    devices = getattr(context.module_context.axis_context, "num_devices", None)
    schedule = _on_cpu if cpu and (devices == 1 or not params["whole"]) else _in_lockstep
    return mlir.lower_fun(functools.partial(_run, schedule, **params))(context, *leaves)


# A `program` for each row of the first `count` operands, which are a `whole` batch or a shard.
_batch = Primitive("jaxqn_batch")
_batch.multiple_results = True
_batch.def_impl(lambda *leaves, **params: _run(_in_turn, *leaves, **params))
_batch.def_effectful_abstract_eval(_types)
mlir.register_lowering(_batch, functools.partial(_lower, False))
mlir.register_lowering(_batch, functools.partial(_lower, True), platform="cpu")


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


def _in_turn_as_kernels(
    solve_one: Function, own: list[Array], shared: list[Array], blank: list[Array]
) -> Any:
    """XLA fuses a small loop into one kernel, but not always that over the rows of a large batch.

    So each solve, with its start, is a loop of one turn, whose count XLA cannot foresee.
    """
    axes = control.varying_axes((own, shared))

    def solve_row(row: tuple[list[Array], Array]) -> Any:
        now = control.varying(row[1] >= 0, axes)
        return control.when(now, lambda _: solve_one(row[0], shared), blank)

    return lax.map(solve_row, (own, jnp.arange(len(own[0]), dtype=jnp.int32)))


def _on_cpu(solve_one: Function, own: list[Array], shared: list[Array]) -> Any:
    size = own[0].shape[0]
    if jax.export.is_symbolic_dim(size) or size < LARGE_BATCH:
        return _in_turn(solve_one, own, shared)
    program = jax.make_jaxpr(solve_one)([leaf[0] for leaf in own], shared)
    survey = fusion.Survey.of(program.jaxpr)
    if program.effects or not survey.small:
        return _in_turn(solve_one, own, shared)
    if survey.fusible:
        blank = [jnp.zeros(out.shape, out.dtype) for out in program.out_avals]
        return _in_turn_as_kernels(solve_one, own, shared, blank)

    # Unfused, a small problem is all overhead, which a chunk in lockstep shares.
    chunks = math.ceil(size / CHUNK)
    rows = np.resize(np.arange(size, dtype=np.int32), (chunks, math.ceil(size / chunks)))
    solve_chunk = jax.vmap(lambda row: solve_one([leaf[row] for leaf in own], shared))
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:size], lax.map(solve_chunk, rows))
