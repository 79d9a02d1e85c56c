"""Derivatives of a solution, by the implicit function theorem.

A solution satisfies F(x, θ) = 0, where F is the gradient or the residual and θ is everything in
the algorithm that can carry a tangent. So ∂F/∂x · dx = -∂F/∂θ · dθ, and the loop is never
differentiated. Entries on a bound move with the bound.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._base.protocol import Algorithm, Point
from jaxqn._boundary import symmetric
from jaxqn._boundary.jaxpr.cache import run_afresh
from jaxqn._boundary.jaxpr.reverse import tangent_of
from jaxqn._boundary.tangents import linearised, moving_leaves, rows, with_leaves


def point_tangent(algorithm: Algorithm, tangent: Any, solution: Point) -> Point | None:
    """The tangent of a solution, for that of its algorithm. None if nothing moves."""
    moving = moving_leaves(tangent)
    return run_afresh(_point_tangent, (algorithm, solution), moving) if moving else None


def _point_tangent(solved: tuple[Algorithm, Point], moving: dict[int, Array]) -> Point:
    algorithm, point = solved
    theta, at = with_leaves(algorithm, moving)

    def condition(point: Point) -> Array:
        return point.grad if algorithm.minimises else point.fun

    def held(theta: dict[int, Array]) -> tuple[Array, Point]:
        x, _ = at(theta).pin(point)
        return x, at(theta).evaluate(x)

    d_pinned, direct = tangent_of(held, (theta,), (moving,))
    _, free = algorithm.pin(point)
    product, transposed = linearised(lambda x: condition(algorithm.evaluate(x)), point.x)

    def restrict(v: Array) -> Array:
        return v if free is None else jnp.where(free, v, 0)

    def reduced(v: Array) -> Array:
        return restrict(product(restrict(v)))

    b = restrict(condition(direct))
    if algorithm.minimises:
        dx = d_pinned - restrict(symmetric.solve(reduced, b, point.x, restrict))
    else:
        J = rows(reduced, point.x)
        dx = d_pinned - jnp.linalg.solve(J if transposed else J.T, b)
    total = tangent_of(lambda theta, x: at(theta).evaluate(x), (theta, point.x), (moving, dx))
    # The minimum does not depend, to first order, on where it lies: its derivative needs no solve.
    return total._replace(x=dx, fun=direct.fun if algorithm.minimises else total.fun)
