"""Derivatives of a solution, by the implicit function theorem.

A solution satisfies F(x, θ) = 0, where F is the gradient or the residual and θ is everything in
the algorithm that can carry a tangent. So ∂F/∂x · dx = -∂F/∂θ · dθ, and the loop is never
differentiated. Entries on a bound move with the bound.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn._base.arrays import diagonal_matrix, divide, matmul
from jaxqn._base.protocol import Algorithm, Curvature, Point
from jaxqn._boundary import kkt, symmetric
from jaxqn._boundary.jaxpr.cache import run_afresh
from jaxqn._boundary.jaxpr.reverse import tangent_of
from jaxqn._boundary.tangents import linearised, moving_leaves, rows, with_leaves
from jaxqn._constrained.iterate import Lagrangian


def point_tangent(
    algorithm: Algorithm, tangent: Any, solution: Point, model: Curvature
) -> Point | None:
    """The tangent of a solution, for that of its algorithm. None if nothing moves."""
    if not (moving := moving_leaves(tangent)):
        return None
    if isinstance(model, Lagrangian):
        return run_afresh(kkt.point_tangent, (algorithm, solution, model), moving)
    return run_afresh(_point_tangent, (algorithm, solution), moving)


def _point_tangent(solved: tuple[Algorithm, Point], moving: dict[int, Array]) -> Point:
    algorithm, point = solved
    theta, at = with_leaves(algorithm, moving)

    def condition(point: Point) -> Array:
        return point.grad if algorithm.minimises else point.fun

    def held(theta: dict[int, Array]) -> tuple[Array, Point]:
        x, _ = at(theta).pin(point)
        return x, at(theta).differentiable(x)

    d_pinned, direct = tangent_of(held, (theta,), (moving,))
    _, free = algorithm.pin(point)
    product, transposed = linearised(lambda x: condition(algorithm.differentiable(x)), point.x)

    def restrict(v: Array) -> Array:
        return v if free is None else jnp.where(free, v, 0)

    def reduced(v: Array) -> Array:
        return restrict(product(restrict(v)))

    if algorithm.minimises:
        b = restrict(condition(direct))
        dx = d_pinned - restrict(symmetric.solve(reduced, b, point.x, restrict))
    else:
        J = rows(product, point.x)
        dx = d_pinned - _root_step(J if transposed else J.T, condition(direct), free)
    total = tangent_of(lambda theta, x: at(theta).differentiable(x), (theta, point.x), (moving, dx))
    # The minimum does not depend, to first order, on where it lies: its derivative needs no solve.
    return total._replace(x=dx, fun=direct.fun if algorithm.minimises else total.fun)


def _root_step(J: Array, b: Array, free: Array | None) -> Array:
    """J⁻¹b. With entries that are not free there are equations to spare, which must agree."""
    if free is None:
        return jnp.linalg.solve(J, b)
    J, held = jnp.where(free[None, :], J, 0), diagonal_matrix((~free).astype(J.dtype))
    units = jnp.max(jnp.abs(lax.stop_gradient(J)), axis=1)
    Q, R = jnp.linalg.qr(jnp.concatenate([divide(J, units[:, None]), held]))
    return jnp.where(free, solve_triangular(R, matmul(divide(b, units), Q[: len(b)])), 0)
