"""Judge a returned ``x`` in float64, with no help from the solver that found it."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

# The share of a batch that must meet the goal.
REQUIRED_SHARE = 0.995
# An entry this near a bound, and pushed towards it, belongs on it.
NEAR_BOUND = 1e-3


def value(f, x, args, bounds):
    """The objective itself."""
    return f(x, *args)


def largest_gradient(f, x, args, bounds):
    """The largest entry of the projected gradient."""
    grad = jax.grad(f)(x, *args)
    if bounds is not None:
        grad = jnp.clip(grad, x - bounds[1], x - bounds[0])
    return jnp.max(jnp.abs(grad))


def largest_residual(g, x, args, bounds):
    """The largest entry of a system of equations."""
    return jnp.max(jnp.abs(g(x, *args)))


def excess(f, x, args, bounds):
    """How far ``f`` is above the local minimum, over max(1, |f|), by Newton's quadratic model.

    This favours neither a solver that tests gradients nor one that tests steps, and accepts any
    local minimum. It is NaN where the Hessian is not positive definite.
    """
    fun, grad = jax.value_and_grad(f)(x, *args)
    hessian = jax.hessian(f)(x, *args)
    to_bounds = 0.0
    if bounds is not None:
        distance = jnp.abs(x - jnp.where(grad > 0, *bounds))
        free = distance > NEAR_BOUND
        to_bounds = jnp.sum(jnp.where(free, 0, jnp.abs(grad) * distance))
        hessian = jnp.where(jnp.outer(free, free), hessian, jnp.eye(x.size))
        grad = jnp.where(free, grad, 0)
    whitened = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(hessian), grad, lower=True)
    return (0.5 * whitened @ whitened + to_bounds) / jnp.maximum(1, jnp.abs(fun))


@functools.lru_cache(maxsize=8)
def _compiled(measure, f, batched):
    judge = functools.partial(measure, f)

    # One at a time: on JAX 0.10.2, a large batch of factorisations can deadlock.
    def judge_each(x, args, bounds):
        return jax.lax.map(lambda one: judge(*one, bounds), (x, args))

    return jax.jit(judge_each if batched else judge)


def _widened(array):
    array = np.asarray(array)
    return array.astype(np.float64) if array.dtype.kind == "f" else array


def in_float64(measure, problem, x):
    """Apply ``measure`` at ``x`` to each problem, on the data as the solver saw it."""
    _, args, bounds = problem.arrays()
    inputs = jax.tree.map(_widened, (x, args, bounds))
    with jax.enable_x64(True):
        errors = np.atleast_1d(_compiled(measure, problem.f, problem.batched)(*inputs))
    return np.where(np.isnan(errors), np.inf, errors)


@dataclasses.dataclass(frozen=True)
class Goal:
    """A measure of error, and the most that it may be."""

    description: str
    measure: Callable
    limit: float

    def __str__(self):
        return f"{self.description} at most {self.limit:.0e}"

    def judge(self, problem, x):
        """Return the share of the problems that meet the goal, and their median error."""
        errors = in_float64(self.measure, problem, x)
        return float(np.mean(errors <= self.limit)), float(np.median(errors))


def near_minimum(dtype):
    """The goal of every workload that is small enough for a Hessian."""
    limit = {"float64": 1e-10, "float32": 1e-5}[dtype]
    return Goal("(f - local minimum) / max(1, |f|)", excess, limit)


def near_zero(dtype):
    """The same goal for a minimum of zero, whose Hessian may be singular."""
    return Goal("f", value, near_minimum(dtype).limit)


def small_residual(dtype):
    """The goal of equations whose terms are of order 1."""
    return Goal("largest residual", largest_residual, near_minimum(dtype).limit)


def small_gradient(dtype):
    """The goal of the large workloads."""
    limit = {"float64": 1e-3, "float32": 3e-2}[dtype]
    return Goal("largest entry of the projected gradient", largest_gradient, limit)
