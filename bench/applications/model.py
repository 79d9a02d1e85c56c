"""What each application defines, and the pieces that several of them share."""

import dataclasses
import importlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Minimise ``f(x, *data)`` from ``x0``. ``f`` computes in the dtype of its arguments.

    ``unimodal`` says that every local minimum is the global one.
    """

    f: Callable
    x0: np.ndarray | list
    data: tuple = ()
    bounds: tuple | None = None
    unimodal: bool = False

    def arrays(self, dtype):
        """Return ``(x0, data, bounds)`` as NumPy arrays of one dtype."""
        x0 = np.asarray(self.x0, dtype)
        data = tuple(np.asarray(array, dtype) for array in self.data)
        if self.bounds is None:
            return x0, data, None
        return x0, data, tuple(np.full(x0.shape, side, dtype) for side in self.bounds)


def table(name):
    """Return one of the data sets that ship inside statsmodels."""
    return importlib.import_module(f"statsmodels.datasets.{name}").load_pandas().data


def with_intercept(features):
    """Return the features after a column of ones."""
    return np.column_stack([np.ones(len(features)), features])


def normal_nll(error, variance):
    """The negative log-likelihood of independent normal errors."""
    return 0.5 * jnp.sum(jnp.log(2 * jnp.pi * variance) + error**2 / variance)


def correlated_normal_nll(errors, covariance):
    """The negative log-likelihood of each column of ``errors``, which is jointly normal."""
    factor = jnp.linalg.cholesky(covariance)
    whitened = jax.scipy.linalg.solve_triangular(factor, errors, lower=True)
    log_determinant = jnp.sum(jnp.log(2 * jnp.pi * jnp.diag(factor) ** 2))
    return 0.5 * (log_determinant + jnp.sum(whitened**2, axis=0))


def pair_distances(points):
    """The distance between each two rows, once for each pair."""
    first, second = np.triu_indices(len(points), 1)
    return ((points[first] - points[second]) ** 2).sum(axis=1) ** 0.5


def runge_kutta_step(rate, state, dt):
    """One classical Runge–Kutta step of d(state)/dt = rate(state)."""
    k1 = rate(state)
    k2 = rate(state + dt / 2 * k1)
    k3 = rate(state + dt / 2 * k2)
    k4 = rate(state + dt * k3)
    return state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
