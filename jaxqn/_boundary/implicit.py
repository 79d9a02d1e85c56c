"""Derivatives of a solution, by the implicit function theorem.

A solution satisfies F(x, θ) = 0, where F is the gradient or the residual and θ is everything in
the algorithm that can carry a tangent. So ∂F/∂x · dx = -∂F/∂θ · dθ, and the loop is never
differentiated. Entries on a bound move with the bound.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxqn._base.arrays import divide, epsilon, largest
from jaxqn._base.protocol import Algorithm, Point

# Up to this many unknowns, the Hessian is formed and factorised; beyond, only applied.
DENSE_SOLVE = 256
# A larger relative residual means a singular Hessian, and a derivative that is better left NaN.
LARGEST_RESIDUAL = 0.01


def with_implicit_derivative(solve: Callable[..., Any]) -> Callable[..., Any]:
    """`solve(algorithm, ...)`, whose first output is an iterate, with its point's derivative."""
    differentiable = jax.custom_jvp(solve)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        out = differentiable(*primals)
        still, *rest = jax.tree.map(_zero_tangent, out)
        # JAX traces this rule late, when the caller's mesh is no longer the current one.
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(primals))
        mesh = next((m for m in meshes if not m.empty), jax.sharding.get_abstract_mesh())
        with jax.sharding.use_abstract_mesh(mesh):
            moved = _point_tangent(primals[0], tangents[0], out[0].point)
        return out, (still if moved is None else still._replace(point=moved), *rest)

    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable


def _zero_tangent(primal: Array) -> Any:
    if jnp.issubdtype(primal.dtype, jnp.inexact):
        return jnp.zeros_like(primal)
    return np.zeros(primal.shape, jax.dtypes.float0)


def _point_tangent(algorithm: Algorithm, tangent: Any, point: Point) -> Point | None:
    leaves, structure = jax.tree.flatten(algorithm)
    # Differentiating only what moves avoids 0·inf, and asks nothing of f that is not needed.
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangent)) if type(t) is not SymbolicZero}
    if not moving:
        return None
    theta = {i: leaves[i] for i in moving}

    def at(theta: dict[int, Array]) -> Algorithm:
        return jax.tree.unflatten(structure, [theta.get(i, v) for i, v in enumerate(leaves)])

    def condition(point: Point) -> Array:
        return point.grad if algorithm.minimises else point.fun

    def held(theta: dict[int, Array]) -> tuple[Array, Point]:
        x, _ = at(theta).pin(point)
        return x, at(theta).evaluate(x)

    _, (d_pinned, direct) = jax.jvp(held, (theta,), (moving,))
    _, free = algorithm.pin(point)
    _, jacobian = jax.linearize(lambda x: condition(algorithm.evaluate(x)), point.x)
    dx = d_pinned - _solve(jacobian, condition(direct), free, point.x, algorithm.minimises)
    _, total = jax.jvp(lambda theta, x: at(theta).evaluate(x), (theta, point.x), (moving, dx))
    # The minimum does not depend, to first order, on where it lies: its derivative needs no solve.
    return total._replace(x=dx, fun=direct.fun if algorithm.minimises else total.fun)


def _solve(
    A: Callable[[Array], Array], b: Array, free: Array | None, x: Array, symmetric: bool
) -> Array:
    """Solve Az = b in the free entries, with z zero in the others."""

    def restrict(v: Array) -> Array:
        return v if free is None else jnp.where(free, v, 0)

    if x.size <= DENSE_SOLVE or not symmetric:
        identity = jnp.eye(x.size, dtype=x.dtype)
        matrix = jax.vmap(A, out_axes=1)(identity)
        if free is not None:
            matrix = jnp.where(free[:, None] & free[None, :], matrix, identity)
        return jnp.linalg.solve(matrix, restrict(b))

    def conjugate_gradients(product: Callable[[Array], Array], b: Array) -> Array:
        size = largest(b)  # keeps bᵀb in range
        b = divide(b, size)
        z, _ = jax.scipy.sparse.linalg.cg(product, b, tol=epsilon(x) ** 0.8)
        return jnp.where(largest(product(z) - b) <= LARGEST_RESIDUAL, size * z, jnp.nan)

    def reduced(v: Array) -> Array:
        return restrict(A(restrict(v)))

    return restrict(
        jax.lax.custom_linear_solve(
            lambda v: reduced(v) + (v - restrict(v)),
            restrict(b),
            lambda _, b: conjugate_gradients(reduced, restrict(b)) + (b - restrict(b)),
            symmetric=True,
        )
    )
