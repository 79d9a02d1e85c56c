"""Small problems with known answers, and checks that several test files share."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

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
