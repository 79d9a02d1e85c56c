"""`jax.jvp` for use in a derivative rule, which JAX may batch before it transposes it.

The tangent of a `custom_vjp` can be transposed, but not batched. So a tangent that holds one
becomes a single operation, which takes the problems of a batch in turn.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from jaxqn._boundary.jaxpr.precision import precisely
from jaxqn._boundary.jaxpr.reading import is_reverse_only


def tangent_of(f: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """`jax.jvp(f, primals, tangents)[1]`."""
    closed, shapes = jax.make_jaxpr(lambda: jax.jvp(f, primals, tangents)[1], return_shape=True)()
    jaxpr = closed.jaxpr.replace(constvars=[], invars=closed.jaxpr.constvars)
    run = _in_turn.bind if is_reverse_only(jaxpr) else _evaluate
    return jax.tree.unflatten(jax.tree.structure(shapes), run(*closed.consts, linear=jaxpr))


def _evaluate(*operands: Any, linear: Jaxpr) -> Sequence[Any]:
    return jax.core.eval_jaxpr(linear, [], *operands)


def _batch(_: Any, operands: Sequence[Any], axes: Sequence[Any], *, linear: Jaxpr) -> Any:
    own = {i: jax.numpy.moveaxis(operands[i], a, 0) for i, a in enumerate(axes) if a is not None}
    bind = functools.partial(_in_turn.bind, linear=linear)
    out = lax.map(lambda one: bind(*_merged(operands, one)), own) if own else bind(*operands)
    return out, [0 if own else None] * len(out)


def _transpose(cotangents: Sequence[Any], *operands: Any, linear: Jaxpr) -> list[Any]:
    sought = {i: v.aval for i, v in enumerate(operands) if ad.is_undefined_primal(v)}
    wanted = {i: c for i, c in enumerate(cotangents) if type(c) is not ad.Zero}

    def forward(tangents: dict[int, Any]) -> dict[int, Any]:
        out = _evaluate(*_merged(operands, tangents), linear=linear)
        return {i: out[i] for i in wanted}

    (found,) = precisely(jax.linear_transpose(forward, sought))(wanted)
    return _merged([None] * len(operands), found)


def _merged(values: Sequence[Any], replaced: dict[int, Any]) -> list[Any]:
    return [replaced.get(i, value) for i, value in enumerate(values)]


_in_turn = Primitive("jaxqn_reverse_only")
_in_turn.multiple_results = True
_in_turn.def_impl(_evaluate)
_in_turn.def_abstract_eval(lambda *_, linear: [v.aval for v in linear.outvars])
mlir.register_lowering(_in_turn, mlir.lower_fun(_evaluate))
batching.fancy_primitive_batchers[_in_turn] = _batch
ad.primitive_transposes[_in_turn] = _transpose
