"""Derivatives of a solution, by the implicit function theorem.

A solution satisfies F(x, θ) = 0, where F is the gradient or the residual and θ is everything in
the algorithm that can carry a tangent. So ∂F/∂x · dx = -∂F/∂θ · dθ, and the loop is never
differentiated. Entries on a bound move with the bound.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._base.arrays import divide, epsilon, largest, matmul, outer
from jaxqn._base.protocol import Algorithm, Point
from jaxqn._boundary.jaxpr.cache import run_afresh
from jaxqn._boundary.tangents import linearised, moving_leaves, rows, with_leaves

Linear = Callable[[Array], Array]

# Up to this many unknowns, the Hessian is formed and factorised; beyond, only applied.
DENSE_SOLVE = 256
# With more than this share in flat directions, a derivative is not determined, and is left NaN.
LARGEST_RESIDUAL = 0.01
# A curvature within this many roundings of the largest is none.
FLAT = 8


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

    _, (d_pinned, direct) = jax.jvp(held, (theta,), (moving,))
    _, free = algorithm.pin(point)
    product, transposed = linearised(lambda x: condition(algorithm.evaluate(x)), point.x)

    def restrict(v: Array) -> Array:
        return v if free is None else jnp.where(free, v, 0)

    def reduced(v: Array) -> Array:
        return restrict(product(restrict(v)))

    b = restrict(condition(direct))
    if algorithm.minimises:
        dx = d_pinned - restrict(_solve_symmetric(reduced, b, point.x, restrict))
    else:
        J = rows(reduced, point.x)
        dx = d_pinned - jnp.linalg.solve(J if transposed else J.T, b)
    _, total = jax.jvp(lambda theta, x: at(theta).evaluate(x), (theta, point.x), (moving, dx))
    # The minimum does not depend, to first order, on where it lies: its derivative needs no solve.
    return total._replace(x=dx, fun=direct.fun if algorithm.minimises else total.fun)


def _solve_symmetric(product: Linear, b: Array, x: Array, restrict: Linear) -> Array:
    """A z with Hz = b, where H may be singular. It is NaN if there is none.

    In reverse mode b is a cotangent, so that happens just if it depends on a flat direction.
    """
    if x.size > DENSE_SOLVE:
        solve = _conjugate_gradients(product)
    else:
        H = rows(product, x)
        product, solve = (lambda v: matmul(H, v)), _pseudo_inverse(lax.stop_gradient(H))
    return lax.custom_linear_solve(product, b, lambda _, b: solve(restrict(b)), symmetric=True)


def _pseudo_inverse(H: Array) -> Linear:
    # With a unit diagonal, what counts as flat does not depend on the units of x.
    units = divide(1, jnp.sqrt(jnp.abs(jnp.diagonal(H))))
    curvatures, axes = jnp.linalg.eigh(H * outer(units, units))
    flat = jnp.abs(curvatures) <= FLAT * epsilon(H) * largest(curvatures)

    def solve(b: Array) -> Array:
        b = matmul(units * b, axes)
        z = units * matmul(axes, jnp.where(flat, 0, divide(b, curvatures)))
        return _nan_unless(largest(jnp.where(flat, b, 0)) <= LARGEST_RESIDUAL * largest(b), z)

    return solve


def _conjugate_gradients(product: Linear) -> Linear:
    def solve(b: Array) -> Array:
        size = largest(b)  # keeps bᵀb in range
        b = divide(b, size)
        z, _ = jax.scipy.sparse.linalg.cg(product, b, tol=epsilon(b) ** 0.8)
        return _nan_unless(largest(product(z) - b) <= LARGEST_RESIDUAL, size * z)

    return solve


def _nan_unless(solved: Array, z: Array) -> Array:
    return jnp.where(solved, z, jnp.nan)
