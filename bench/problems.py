"""The objectives and data of the speed benchmarks. All randomness is seeded."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True)
class Settings:
    """The precision and scale of a run."""

    dtype: str
    quick: bool

    def apply(self):
        """Make ``dtype`` JAX's default float, to which every problem's data is converted."""
        jax.config.update("jax_enable_x64", self.dtype == "float64")

    def size(self, full, quick):
        """Choose between the real size and the tiny one."""
        return quick if self.quick else full


@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise ``f(x, *args)`` from ``x0``.

    In a batch, ``x0`` and each of ``args`` have a leading axis, and ``bounds`` are shared.
    """

    name: str
    f: Callable
    x0: np.ndarray
    args: tuple = ()
    bounds: tuple | None = None
    maxiter: int = 5000
    residual: Callable | None = None  # if f is the sum of its squares

    @property
    def batched(self):
        """Whether this is a batch of problems."""
        return self.x0.ndim == 2

    @property
    def count(self):
        """The number of problems."""
        return len(self.x0) if self.batched else 1

    def head(self, count):
        """Return the first problems of a batch."""
        args = tuple(arg[:count] for arg in self.args)
        return dataclasses.replace(self, x0=self.x0[:count], args=args)

    def summed(self):
        """Return the sum of squares of a problem whose ``f`` is a residual."""
        return dataclasses.replace(self, f=_sum_of_squares(self.f), residual=self.f)

    def arrays(self):
        """Return ``(x0, args, bounds)`` on the device, in JAX's default float."""
        return jax.tree.map(jnp.asarray, (self.x0, self.args, self.bounds))


@functools.lru_cache(maxsize=8)
def _sum_of_squares(residual):
    return lambda *inputs: jnp.sum(residual(*inputs) ** 2)


def _rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock(n):
    """Rosenbrock's function from (-1.2, 1, ...)."""
    return Problem(f"Rosenbrock, n = {n}", _rosenbrock, np.resize([-1.2, 1.0], n))


def rosenbrock_starts(count):
    """10-D Rosenbrock from starts drawn from U(-2, 2)."""
    starts = np.random.default_rng(0).uniform(-2, 2, (count, 10))
    return Problem(f"{count:,} Rosenbrock starts", _rosenbrock, starts, maxiter=1000)


def _powell(x):
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def powell_starts(count):
    """Powell's function, n = 12, from U(-3, 3). Its Hessian is singular at its minimum of zero."""
    starts = np.random.default_rng(0).uniform(-3, 3, (count, 12))
    return Problem(f"{count:,} starts on Powell's function", _powell, starts, maxiter=10_000)


def _peak(parameters, xp):
    height, centre, width, baseline = parameters
    return height * xp.exp(-0.5 * ((xp.linspace(-5, 5, 64) - centre) / width) ** 2) + baseline


def peak_residual(parameters, spectrum):
    """What the objective of ``peak_fits`` squares and sums."""
    return _peak(parameters, jnp) - spectrum


def peak_fits(count, *, bounded=False):
    """Fits of a four-parameter Gaussian to 64 noisy points, from a guess read off the data.

    The bounds cut off part of the range of the true parameters, so most fits end on one.
    """
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, -1.5, 0.5, -0.2], [3, 1.5, 1.5, 0.4], (count, 4))
    spectra = _peak(truth.T[:, :, None], np) + 0.05 * rng.standard_normal((count, 64))
    tallest = np.linspace(-5, 5, 64)[spectra.argmax(axis=1)]
    x0 = np.stack([spectra.max(axis=1), tallest, np.ones(count), np.zeros(count)], axis=1)
    name, bounds = "peak fits", None
    if bounded:
        name, bounds = "bounded peak fits", (np.array([0, -3, 0.25, 0]), np.array([2.5, 3, 2, 1]))
        x0 = np.clip(x0, *bounds)
    return Problem(f"{count:,} {name}", peak_residual, x0, (spectra,), bounds, 500).summed()


def _logistic_loss(weights, features, signs):
    return jnp.sum(jax.nn.softplus(-signs * (features @ weights))) + 0.5 * weights @ weights


def logistic_fits(count, n=32):
    """Ridge logistic regressions of 128 samples and ``n`` features."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((count, 128, n))
    logits = np.einsum("bij,bj->bi", features, rng.standard_normal((count, n)))
    signs = np.sign(logits + rng.logistic(size=logits.shape))
    x0 = np.zeros((count, n))
    return Problem(f"{count:,} logistic fits", _logistic_loss, x0, (features, signs), maxiter=1000)


def _process_likelihood(log_parameters, times, values):
    length, signal, noise = jnp.exp(log_parameters)
    kernel = signal**2 * jnp.exp(-0.5 * ((times[:, None] - times) / length) ** 2)
    factor = jnp.linalg.cholesky(kernel + noise**2 * jnp.eye(times.size))
    whitened = jax.scipy.linalg.solve_triangular(factor, values, lower=True)
    prior = 0.5 * log_parameters @ log_parameters
    return 0.5 * whitened @ whitened + jnp.sum(jnp.log(jnp.diagonal(factor))) + prior


def process_fits(count):
    """The three hyperparameters of Gaussian processes on 16 points: f factorises a matrix."""
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 8, (count, 16))
    values = np.sin(times + rng.uniform(0, 6, (count, 1))) + 0.3 * rng.standard_normal(times.shape)
    name, x0 = f"{count:,} Gaussian processes", np.zeros((count, 3))
    return Problem(name, _process_likelihood, x0, (times, values), maxiter=500)


def _softmax_loss(weights, features, one_hot):
    logits = features @ weights.reshape(features.shape[1], -1)
    return -jnp.sum(one_hot * jax.nn.log_softmax(logits)) + 0.5 * weights @ weights


def softmax_fits(count):
    """Ridge softmax regressions of 64 samples, 6 features and 4 classes: f multiplies matrices."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((count, 64, 6))
    logits = features @ rng.standard_normal((count, 6, 4)) + rng.gumbel(size=(count, 64, 4))
    data = (features, np.eye(4)[logits.argmax(axis=2)])
    return Problem(
        f"{count:,} softmax fits", _softmax_loss, np.zeros((count, 24)), data, maxiter=500
    )


def breast_cancer():
    """Ridge logistic regression on scikit-learn's breast-cancer set, standardised."""
    from sklearn.datasets import load_breast_cancer

    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    x0 = np.zeros(features.shape[1])
    return Problem("logistic regression", _logistic_loss, x0, (features, 2.0 * labels - 1))


def _quadratic(x, curvatures):
    return 0.5 * jnp.sum(curvatures * x**2)


def slow_quadratic(n, iterations):
    """A cheap objective that no solver finishes in ``iterations``, to time the iteration itself.

    No curvature is above 1, so a solver that only backtracks is not charged for rejected steps.
    """
    curvatures = np.geomspace(1e-4, 1, n)
    return Problem(f"n = {n:,}", _quadratic, np.ones(n), (curvatures,), maxiter=iterations)


def _roughness_and_misfit(x, signal):
    return 0.5 * jnp.sum((x - signal) ** 2) + jnp.sum(jnp.sqrt(1 + jnp.diff(x) ** 2) - 1)


def denoising(n, *, bounded=False):
    """Edge-preserving smoothing of a noisy wave, whose crests the bounds cut off."""
    signal = np.sin(np.arange(n) / 50) + 0.3 * np.random.default_rng(0).standard_normal(n)
    bounds = (np.full(n, -0.75), np.full(n, 0.75)) if bounded else None
    name = f"{n:,} unknowns{', bounded' if bounded else ''}"
    return Problem(name, _roughness_and_misfit, np.zeros(n), (signal,), bounds, maxiter=100)


def _network(widths, parameters, inputs):
    """Apply a tanh network whose weights and biases lie in one flat vector."""
    start = 0
    for layer, (rows, columns) in enumerate(itertools.pairwise(widths)):
        block = parameters[start : start + (rows + 1) * columns].reshape(rows + 1, columns)
        inputs = (jnp.tanh(inputs) if layer else inputs) @ block[:-1] + block[-1]
        start += block.size
    return inputs


def _network_start(widths, seed):
    rng = np.random.default_rng(seed)
    blocks = []
    for rows, columns in itertools.pairwise(widths):
        blocks += [rng.normal(0, rows**-0.5, rows * columns), np.zeros(columns)]
    return np.concatenate(blocks)


_POISSON_WIDTHS = (1, 20, 20, 1)
_DIGITS_WIDTHS = (64, 16, 10)


def _poisson_loss(parameters, points):
    def u(t):
        return _network(_POISSON_WIDTHS, parameters, t[:, None])[:, 0]

    def derivative(function):
        return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]

    residual = derivative(derivative(u))(points) + jnp.pi**2 * jnp.sin(jnp.pi * points)
    return jnp.mean(residual**2) + jnp.sum(u(jnp.array([-1.0, 1.0])) ** 2)


def poisson_network(iterations):
    """A 1-20-20-1 tanh network for -u'' = pi^2 sin(pi t), u(-1) = u(1) = 0, on 64 points."""
    x0, points = _network_start(_POISSON_WIDTHS, 0), np.linspace(-1, 1, 64)
    return Problem("physics-informed network", _poisson_loss, x0, (points,), maxiter=iterations)


def _classifier_loss(widths, parameters, images, one_hot):
    log_probabilities = jax.nn.log_softmax(_network(widths, parameters, images))
    return -jnp.sum(one_hot * log_probabilities) / len(images) + 5e-4 * parameters @ parameters


def digits_network(seed):
    """A 64-16-10 classifier with weight decay, on 500 of scikit-learn's digits."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    data = (images[:500] / 16, np.eye(10)[labels[:500]])
    loss = functools.partial(_classifier_loss, _DIGITS_WIDTHS)
    return Problem(f"digits network, seed {seed}", loss, _network_start(_DIGITS_WIDTHS, seed), data)


def library_batches(settings):
    """Two batches whose f would call a library, to factorise or to multiply matrices."""
    return [process_fits(settings.size(512, 16)), softmax_fits(settings.size(1024, 16))]


def batches(settings):
    """The three batches."""
    return [
        rosenbrock_starts(settings.size(4096, 16)),
        peak_fits(settings.size(10_000, 16)),
        logistic_fits(settings.size(1024, 16)),
    ]
