"""Solves inside `shard_map` or `pmap`: a problem for each device, or one that they share.

Devices that meet in a collective inside f must take the same turns, or wait for each other for
ever. So over the axes of f's collectives, there can only be one problem.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._base.control import varying, varying_axes
from jaxqn._base.protocol import Algorithm, Point
from jaxqn._boundary.jaxpr.cache import is_traced
from jaxqn._boundary.jaxpr.capture import Captured, capture, programs
from jaxqn._boundary.jaxpr.reading import equations
from jaxqn._boundary.layout import Layout, Split

_LOCAL = ("axis_index", "pvary")


def own_start(
    x: Split, f: Callable[..., Any], args: tuple[Any, ...], options: Any, paired: bool
) -> Split:
    """x, typed to differ between devices wherever the value of f or an option does.

    JAX would otherwise sum the gradients of separate problems. If `paired`, the value is first.
    """
    if not _typed_axes() or not callable(f):
        return x
    axes: set[str] = set()

    def trace() -> None:
        output = f(x.tree, *args)
        axes.update(varying_axes(jax.tree.leaves(output)[:1] if paired else output))

    jax.eval_shape(trace)
    layout = Layout.of(x)
    unknowns = layout.unknowns(x)
    return layout.fill(x, varying(unknowns, varying_axes((unknowns, options)) | axes))


def in_step(evaluate: Captured, x: Any, reverse_mode: bool) -> Captured:
    """`evaluate`, once it is sure that its collectives cannot hang. `x` is its input's type."""
    axes = _collective_axes(evaluate)
    if not axes:
        return evaluate
    if _typed_axes():
        apart = axes & x.manual_axis_type.varying
        if apart:
            raise ValueError(
                f"The function uses a collective over the mesh axes {sorted(apart)}, but x0, its "
                "value or an option differs over them, so some devices would stop while others "
                "wait. For one shared problem, replicate x0 and return a psum or pmean. For a "
                "problem on each device, move the collective out of the function."
            )
        return evaluate
    if reverse_mode:
        raise ValueError(
            f"f uses a collective over the axes {sorted(axes)}. Under pmap, or shard_map with "
            "check_vma=False, JAX gives each device another gradient, and the solve would hang. "
            "Use jax.shard_map with its default checks, or pass value_and_grad=True and return "
            "the pmean of both the value and the gradient."
        )

    def agreed(evaluate: Captured, x: Array) -> Point:
        """With no types to tell, devices that disagree all get NaN, and stop together."""
        point = evaluate(x)
        same = _is_same(jnp.stack([jnp.sum(a) for a in jax.tree.leaves(point[:3])]), axes)
        fun, grad = jax.tree.map(lambda a: jnp.where(same, a, jnp.nan), (point.fun, point.grad))
        return point._replace(fun=fun, grad=grad)

    return capture(agreed, evaluate, x)


def if_shared(unknowns: list[Any], algorithm: Algorithm, options: Any) -> list[Any]:
    """The start, or NaN if the devices of a shared problem have different options."""
    axes = _collective_axes(algorithm)
    if not axes or _typed_axes():
        return unknowns
    traced = filter(is_traced, jax.tree.leaves(options))
    same = jnp.all(jnp.array([_is_same(option, axes) for option in traced], bool))
    return [jnp.where(same, leaf, jnp.nan) for leaf in unknowns]


def on_any_device(flag: Array, algorithm: Algorithm) -> Array:
    """Whether `flag` holds on any of the devices that share this problem."""
    axes = _collective_axes(algorithm)
    return lax.pmax(flag.astype(jnp.int32), tuple(axes)) > 0 if axes else flag


def _is_same(value: Array, axes: frozenset[str]) -> Array:
    value = lax.stop_gradient(value)
    return jnp.all(lax.pmax(value, tuple(axes)) == lax.pmin(value, tuple(axes)))


def _typed_axes() -> frozenset[str]:
    """The manual axes, if types show what varies over them."""
    return varying_axes(list(map(lax.axis_index, jax.sharding.get_abstract_mesh().manual_axes)))


def _collective_axes(functions: Any) -> frozenset[str]:
    mesh = jax.sharding.get_abstract_mesh()
    manual = frozenset(axis for axis in mesh.manual_axes if mesh.shape[axis] > 1)
    if not manual:
        return manual
    return manual.intersection(
        axis
        for program in programs(functions)
        for eqn in equations(program)
        if eqn.primitive.name not in _LOCAL
        for axis in jax.tree.leaves([eqn.params.get("axes"), eqn.params.get("axis_name")])
    )
