"""Solve with a Hessian that may be singular, badly scaled, or ill-conditioned.

A formed Hessian cannot tell a small curvature from none, since both are lost in the rounding of its
entries. A product along that direction can. So the matrix only preconditions conjugate gradients,
which work with products.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._base import control
from jaxqn._base.arrays import divide, dot, epsilon, filled_like, largest, matmul, outer, select
from jaxqn._boundary.jaxpr.reading import has_refs
from jaxqn._boundary.tangents import rows
from jaxqn._problem.thresholds import BLUR

Linear = Callable[[Array], Array]

# Up to this many unknowns, the Hessian is formed; beyond, only applied.
DENSE = 256
# Along a flat direction, a product shows no more curvature than the square of this many roundings.
FLAT = 100
# A large Hessian's rows are evened out in a few passes, each with some random products.
PASSES, PROBES = 3, 8


def solve(product: Linear, b: Array, x: Array, restrict: Linear) -> Array:
    """A z with Hz = restrict(b). It is NaN if there is none.

    In reverse mode b is a cotangent, so that happens if it depends on a flat direction.
    """
    if has_refs(jax.make_jaxpr(product)(x).jaxpr):  # which JAX's linear solve cannot hold
        product = functools.partial(matmul, rows(product, x))
    units, inverse = _by_eigenvectors(product, x) if x.size <= DENSE else _by_probes(product, x)

    def in_units(_: Linear, b: Array) -> Array:
        b = units * restrict(b)
        size = largest(b)  # keeps bᵀb in range
        z = _conjugate_gradients(lambda v: units * product(units * v), inverse, divide(b, size), x)
        return size * units * z

    return lax.custom_linear_solve(product, b, in_units, symmetric=True)


def _by_eigenvectors(product: Linear, x: Array) -> tuple[Array, Linear]:
    """Units in which H has a unit diagonal, and nearly its inverse in them."""
    H = lax.stop_gradient(rows(product, x))
    units = divide(1, jnp.sqrt(jnp.abs(jnp.diagonal(H))))
    curvatures, axes = jnp.linalg.eigh(H * outer(units, units))
    blur = BLUR * epsilon(H) * jnp.maximum(largest(curvatures), 1)
    curvatures = jnp.where(jnp.abs(curvatures) > blur, curvatures, blur)
    return units, lambda v: matmul(axes, matmul(v, axes) / curvatures)


def _by_probes(product: Linear, x: Array) -> tuple[Array, Linear]:
    """Units in which each row of H has a length near 1, and the identity."""
    signs = jax.random.bits(jax.random.key(0), x.shape, jnp.uint32)  # a bit for each probe

    def even_out(units: Array, bits: Array) -> tuple[Array, None]:
        def probe(lengths: Array, bit: Array) -> tuple[Array, None]:
            v = jnp.where((signs >> bit) & 1 == 1, units, -units)
            return jnp.hypot(lengths, units * lax.stop_gradient(product(v)) / PROBES**0.5), None

        lengths, _ = lax.scan(probe, 0 * units, bits)
        return divide(units, jnp.sqrt(lengths)), None

    bits = jnp.arange(PASSES * PROBES, dtype=jnp.uint32).reshape(PASSES, PROBES)
    units, _ = lax.scan(even_out, filled_like(lax.stop_gradient(x), 1), bits)
    return units, lambda v: v


class _Progress(NamedTuple):
    z: Array
    residual: Array
    direction: Array
    weight: Array  # of the residual, under the preconditioner
    best: Array  # the z with the least residual
    least: Array  # ... and its squared length, over that of b
    turns: Array
    flat: Array


def _conjugate_gradients(product: Linear, inverse: Linear, b: Array, x: Array) -> Array:
    """Unlike JAX's, these stop at a flat direction, where rounding would send z far away."""
    eps, bb = epsilon(b), dot(b, b)

    def going(now: _Progress) -> Array:
        return (now.least > eps**1.6) & ~now.flat & (now.turns < 10 * b.size)

    def turn(now: _Progress) -> _Progress:
        preconditioned = inverse(now.residual)
        weight = dot(now.residual, preconditioned)
        p = preconditioned + divide(weight, now.weight) * now.direction
        Hp = product(p)
        flat = ~(jnp.abs(dot(p, Hp)) > (FLAT * eps) ** 2 * dot(p, p))
        alpha = jnp.where(flat, 0, divide(weight, dot(p, Hp)))
        z, residual = now.z + alpha * p, now.residual - alpha * Hp
        left = dot(residual, residual) / bb
        best, least = select(left < now.least, (z, left), (now.best, now.least))
        return _Progress(z, residual, p, weight, best, least, now.turns + 1, flat)

    # A constant would name no mesh for a sharded batch, and hold its memory during the solve.
    zeros, none = 0 * b, jnp.zeros_like(bb, jnp.int32)
    first = _Progress(zeros, b, zeros, bb, zeros, divide(bb, bb), none, jnp.isnan(bb))
    end = control.while_loop(going, turn, first, like=(b, x))
    return jnp.where(end.least <= eps, end.best, jnp.nan)
