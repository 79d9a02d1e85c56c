"""A regression in float64 NumPy, and its minimum by Newton's method. No solver under test helps."""

import dataclasses
import functools

import numpy as np

from bench.grid.losses import Loss

# Neighbouring features have this correlation.
CORRELATION = 0.7


def simulate(loss, n, rng):
    """Return a design matrix, of an intercept and n - 1 correlated features, and responses."""
    rows, index = 60 + 5 * n, np.arange(n - 1)
    covariance = CORRELATION ** np.abs(index[:, None] - index)
    features = rng.normal(size=(rows, n - 1)) @ np.linalg.cholesky(covariance).T
    # Every term matters, yet the signal is too weak to separate the classes of a logistic fit.
    effects = rng.choice([-1, 1], n - 1) * rng.uniform(0.5, 1.5, n - 1)
    signal = features @ effects
    eta = 0.5 + 0.8 * signal / signal.std()
    return np.column_stack([np.ones(rows), features]), loss.draw(rng, eta)


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    """The mean loss of the predictor ``design @ b`` against ``y``."""

    loss: Loss
    design: np.ndarray
    y: np.ndarray

    def value(self, b):
        """The mean loss."""
        return float(np.mean(self.loss.value(np, self.design @ b, self.y)))

    def gradient(self, b):
        """Its gradient."""
        return self.design.T @ self.loss.slope(self.design @ b, self.y) / len(self.y)

    def hessian(self, b):
        """Its Hessian."""
        weights = self.loss.curvature(self.design @ b, self.y)
        return self.design.T * weights @ self.design / len(self.y)

    def first_terms(self, count):
        """Return the smaller model that has only the first columns."""
        return dataclasses.replace(self, design=self.design[:, :count])

    @functools.cached_property
    def basis(self):
        """The matrix B for which b = Bz makes the columns orthogonal, with a mean square of 1."""
        norms = np.linalg.norm(self.design, axis=0)
        triangle = np.linalg.qr(self.design / norms, mode="r")
        return np.linalg.inv(triangle) / norms[:, None] * len(self.y) ** 0.5

    @functools.cached_property
    def solution(self):
        """The minimiser."""
        scaled = dataclasses.replace(self, design=self.design @ self.basis)
        z = np.zeros(len(self.basis))
        for _ in range(100):
            gradient = scaled.gradient(z)
            step = -np.linalg.solve(scaled.hessian(z), gradient)
            if np.max(np.abs(step)) < 1e-10:
                return self.basis @ (z + step)
            while scaled.value(z + step) > scaled.value(z) + 0.1 * gradient @ step + 1e-13:
                step /= 2
            z += step
        raise ArithmeticError("These data have no minimum. Choose another seed.")

    @functools.cached_property
    def minimum(self):
        """The least mean loss."""
        return self.value(self.solution)
