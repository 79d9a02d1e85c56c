"""A family of problems, how to solve it, and how to judge the answers in float64."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn

MINIMISERS = ("bfgs", "lbfgs", "sqp")
FITTERS = (*MINIMISERS, "least_squares")
SOLVERS = (*FITTERS, "root")


@dataclasses.dataclass(frozen=True)
class Family:
    """Each row of `x0` and of `args` is one problem.

    `function` is f or, if `least_squares` or `root` is among the solvers, a residual. `is_right`
    judges one x, with its arguments. An `honest` family has an answer, which every solve should
    report.
    """

    function: Callable
    x0: np.ndarray
    args: tuple
    is_right: Callable
    solvers: tuple = MINIMISERS
    options: dict = dataclasses.field(default_factory=dict)
    honest: bool = False
    dtypes: tuple = ("float64", "float32")

    def f(self, x, *args):
        value = self.function(x, *args)
        return jnp.sum(value**2) / 2 if "least_squares" in self.solvers else value


class Outcomes(NamedTuple):
    """One entry for each problem."""

    success: np.ndarray
    right: np.ndarray
    status: np.ndarray
    nfev: np.ndarray
    x: np.ndarray

    @property
    def false(self):
        return self.success & ~self.right


def each(function, dtype, *cases):
    """Return `function` of each row of the cases, computed in this dtype."""
    cases = [case.astype(dtype) if case.dtype.kind == "f" else case for case in cases]
    with jax.enable_x64(dtype == "float64"):
        mapped = jax.jit(lambda *cases: jax.lax.map(lambda one: function(*one), cases))
        return jax.device_get(mapped(*cases))


def solve(family, solver, dtype, maxiter=10_000):
    """Solve every problem with default settings. The judge sees the data as they were rounded."""
    budgets = np.full(len(family.x0), maxiter, np.int32)
    x, success, status, nfev = each(_one(family, solver), dtype, budgets, family.x0, *family.args)
    rounded = [arg.astype(dtype) for arg in family.args]
    return Outcomes(success, each(family.is_right, "float64", x, *rounded), status, nfev, x)


def _one(family, solver):
    function = family.f if solver in MINIMISERS else family.function

    def one(maxiter, x0, *args):
        result = getattr(jaxqn, solver)(function, x0, args, maxiter=maxiter, **family.options)
        return result.x, result.success, result.status, result.nfev

    return one


def never(x, *args):
    """The judge of a problem that has no minimum."""
    return False


def strict_minimum(f, share=1e-3, floor=0.0):
    """Return a judge that asks for a small Newton gain, and for curvature in every direction.

    The gain may be a `share` of f, plus a `floor`. A move of the size of x must show in f.
    """

    def is_right(x, *args):
        size = jnp.maximum(jnp.abs(x), 1)
        H, g = jax.hessian(f)(x, *args) * jnp.outer(size, size), jax.grad(f)(x, *args) * size
        allowed = share * jnp.abs(f(x, *args)) + floor
        return (jnp.linalg.eigvalsh(H)[0] > allowed / 10) & (
            g @ jnp.linalg.solve(H, g) < 2 * allowed
        )

    return is_right


def squares(residual):
    """Return the cost of a residual."""
    return lambda x, *args: jnp.sum(residual(x, *args) ** 2) / 2
