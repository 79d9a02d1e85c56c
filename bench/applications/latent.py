"""Latent structure: mixtures, factors and embeddings."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

from bench.applications.model import Model, correlated_normal_nll, pair_distances, table

RANK = 3


def gaussian_mixture():
    """Three diagonal Gaussians for iris flowers, started at three of the flowers.

    Data: Fisher's irises.
    """

    def f(x, flowers):
        logits, (means, log_spreads) = x[:3], x[3:].reshape(2, 3, -1)
        densities = jax.scipy.stats.norm.logpdf(flowers[:, None], means, jnp.exp(log_spreads))
        joint = jax.nn.log_softmax(logits) + jnp.sum(densities, axis=2)
        return -jnp.sum(jax.nn.logsumexp(joint, axis=1))

    flowers = datasets.load_iris().data
    return Model(f, np.concatenate([np.zeros(3), flowers[::50].ravel(), np.zeros(12)]), (flowers,))


def factor_analysis():
    """Two factors of 13 measurements of wine, whose spreads run from 0.1 to 300.

    Data: the wine recognition data of the UCI Machine Learning Repository.
    """

    def f(x, wines):
        loadings, log_variances = x[:26].reshape(13, 2), x[26:]
        covariance = loadings @ loadings.T + jnp.diag(jnp.exp(log_variances))
        return jnp.sum(correlated_normal_nll((wines - jnp.mean(wines, axis=0)).T, covariance))

    wines = datasets.load_wine().data
    loadings = np.random.default_rng(0).normal(0, 0.1, 26)
    return Model(f, np.concatenate([loadings, np.log(wines.var(axis=0))]), (wines,))


def _product(x, rows):
    factors = x.reshape(-1, RANK)
    return factors[:rows] @ factors[rows:].T


def matrix_completion():
    """A penalised low-rank factorisation of 30 images of digits, with 30% of the pixels hidden.

    Data: Alpaydin's handwritten digits, in the UCI Machine Learning Repository.
    """

    def f(x, images, seen):
        return jnp.sum(seen * (_product(x, len(images)) - images) ** 2) + jnp.sum(x**2)

    rng, images = np.random.default_rng(0), datasets.load_digits().data[:30]
    x0 = rng.normal(0, 0.1, RANK * sum(images.shape))
    return Model(f, x0, (images, rng.random(images.shape) < 0.7))


def nonnegative_factorisation():
    """Non-negative factors of 30 other images of digits.

    Data: Alpaydin's handwritten digits, in the UCI Machine Learning Repository.
    """

    def f(x, images):
        return 0.5 * jnp.sum((_product(x, len(images)) - images) ** 2)

    images = datasets.load_digits().data[30:60]
    x0 = np.random.default_rng(0).random(RANK * sum(images.shape))
    return Model(f, x0, (images,), (0, np.inf))


def multidimensional_scaling():
    """A map of every fourth iris that keeps their distances, from a random one.

    Data: Fisher's irises.
    """

    def f(x, distances):
        return jnp.sum((pair_distances(x.reshape(-1, 2)) - distances) ** 2)

    flowers = datasets.load_iris().data[::4]
    x0 = np.random.default_rng(0).normal(size=2 * len(flowers))
    return Model(f, x0, (pair_distances(flowers),))


def regression_mixture():
    """Two lines for spending on food against income, in francs.

    Data: Engel's households, from Koenker and Bassett (1982).
    """

    def f(x, income, food):
        logit, (intercepts, slopes, log_spreads) = x[0], x[1:].reshape(3, 2)
        means = intercepts + slopes * income[:, None]
        densities = jax.scipy.stats.norm.logpdf(food[:, None], means, jnp.exp(log_spreads))
        weights = jax.nn.log_sigmoid(jnp.stack([logit, -logit]))
        return -jnp.sum(jax.nn.logsumexp(weights + densities, axis=1))

    data = table("engel")
    return Model(f, [0, 0, 0, 0.5, 0.7, np.log(100), np.log(100)], (data.income, data.foodexp))


MODELS = [
    gaussian_mixture,
    factor_analysis,
    matrix_completion,
    nonnegative_factorisation,
    multidimensional_scaling,
    regression_mixture,
]
