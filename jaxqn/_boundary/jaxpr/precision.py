"""Full precision for the products in the user's functions, unless the user has chosen another.

By default a GPU rounds the factors of a product to three digits, and a TPU to two. A solve then
takes many times the evaluations, and ends that far from the answer.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun

from jaxqn._base.arrays import unrounded
from jaxqn._boundary.jaxpr.rewriting import Replacement, rewritten

T = TypeVar("T")

PRODUCTS = (lax.dot_general_p, lax.conv_general_dilated_p)


def with_precise_products(program: ClosedJaxpr) -> Callable[..., list[Any]]:
    """The program as a function. This follows differentiation, so it reaches custom rules too."""
    return jaxpr_as_fun(ClosedJaxpr(rewritten(program.jaxpr, _replacement), program.consts))


def precisely(function: Callable[..., T]) -> Callable[..., T]:
    """The same for a function that returns a pytree of arrays."""

    @functools.wraps(function)
    def call(*args: Any) -> T:
        program, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), with_precise_products(program)())

    return call


def _replacement(eqn: JaxprEqn) -> Replacement | None:
    # JAX has filled this in if the user set `jax_default_matmul_precision`.
    if eqn.primitive not in PRODUCTS or eqn.params["precision"] is not None:
        return None
    return _product, eqn.primitive, tuple(eqn.params.items())


def _product(primitive: Primitive, params: Any, a: Array, b: Array) -> Array:
    def bind(a: Array, b: Array, precision: lax.Precision) -> Array:
        return primitive.bind(a, b, **dict(params) | {"precision": (precision, precision)})

    return unrounded(bind, a, b)
