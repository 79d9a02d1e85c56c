"""Small problems with known answers, and checks that several test files share."""

import functools

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

import jaxqn
from jaxqn import _models

METHODS = list(_models.METHODS)
DTYPES = ["float64", "float32"]
START = np.array([-1.2, 1.0])


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def positive_definite(rng, n, condition=30.0):
    rotation, _ = np.linalg.qr(rng.normal(size=(n, n)))
    return rotation * np.geomspace(1, condition, n) @ rotation.T


def quadratic(x, A, b):
    return x @ A @ x / 2 - b @ x


def assert_consistent(result, f, x0, *args):
    """The promises that hold at every stop."""
    value, grad = jax.value_and_grad(f)(result.x, *args)
    tolerance = 1e3 * np.finfo(result.x.dtype).eps
    assert np.all(np.isfinite(result.x))
    assert result.fun <= f(x0, *args) + tolerance * abs(value)
    np.testing.assert_allclose(result.fun, value, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(result.jac, grad, rtol=tolerance, atol=10 * tolerance)


def primitives(jaxpr):
    """The name of every operation in a jaxpr, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        for inner in jax.extend.core.jaxprs_in_params(eqn.params):
            yield from primitives(inner)


def in_turn(solve):
    """`jax.vmap(solve)` for a test of something else: it spares the trace of a lockstep batch."""
    return jax.jit(lambda *cases: jax.lax.map(lambda case: solve(*case), cases))


def with_each(functions, **options):
    """`solve(index, x0)`, which compiles once for all the functions."""
    return jax.jit(
        lambda index, x0: jaxqn.minimize(
            lambda x: jax.lax.switch(index, functions, x), x0, **options
        )
    )


def _line(t, y):
    slope, level = np.polyfit(t - t.mean(), y, 1)
    answer = np.array([level - slope * t.mean(), slope])
    return lambda b: jnp.sum((b[0] + b[1] * t.astype(b.dtype) - y.astype(b.dtype)) ** 2), answer


def _partly_solved(dtype):
    y = np.array([0.1, 0.2, 0.4])
    return *_line(np.arange(3.0), y), [[y.mean(), slope] for slope in (0, 1e-17, 1e-8)]


def _unlike(dtype):
    k = 1e9 if dtype == "float64" else 1e4
    return lambda x: (k * x[0] - 1) ** 2 + (x[1] - 1) ** 2, [1 / k, 1], [[0, 0], [1 / k, 0]]


def _uncentred(dtype):
    count = np.arange(100.0)
    t = 1.7e9 + 3600 * count if dtype == "float64" else 1871 + count
    y = np.round(1050 - 2.7 * count + 150 * np.random.default_rng(1).normal(size=100))
    return *_line(t, y), [[0, 0], [1, 1], [y.mean(), 0], [1, 0]]


# For a dtype, each gives f of two unknowns, its minimiser, and plain starts.
UNLIKE_UNITS = {"partly solved": _partly_solved, "unlike": _unlike, "uncentred": _uncentred}


def stacked(problems, dtype):
    """The functions, and for each start its name, its function's index, x0 and a judge of x."""
    functions, cases = [], []
    for index, (name, make) in enumerate(problems.items()):
        f, answer, starts = make(dtype)
        functions.append(f)
        is_right = functools.partial(np.allclose, b=answer, rtol=1e-3, atol=0)
        cases += [(name, index, np.array(x0, dtype), is_right) for x0 in starts]
    return functions, cases
