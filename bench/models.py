"""A dozen small models, written as their users would write them, each as a batch of data sets.

Starts are plain guesses that the batch shares. All randomness is seeded.
"""

import jax
import jax.numpy as jnp
import numpy as np

from bench.problems import Problem


def _fits(name, model, truth, start, noise, count, spread=0.1):
    """Fits of ``model(p)`` to its own noisy values, at parameters scattered around ``truth``."""
    rng = np.random.default_rng(0)
    truths = np.array(truth) * rng.uniform(1 - spread, 1 + spread, (count, len(truth)))
    clean = np.asarray(jax.jit(jax.vmap(model))(truths), float)
    data = clean + noise * rng.standard_normal(clean.shape)
    return _batch(name, lambda p, y: (model(p) - y).ravel(), start, data).summed()


def _batch(name, f, start, *args):
    return Problem(name, f, np.tile(np.array(start, float), (len(args[0]), 1)), args, maxiter=500)


def decay(count):
    t = jnp.linspace(0, 5, 50)

    def model(p):
        return p[0] * jnp.exp(-p[1] * t) + p[2]

    return _fits("A decay: 3 parameters, 50 points", model, [3, 1.3, 0.5], [1, 1, 1], 0.05, count)


def dose_response(count):
    log_dose = jnp.repeat(jnp.linspace(-3, 3, 20), 3)

    def model(p):
        bottom, top, middle, slope = p
        return bottom + (top - bottom) / (1 + jnp.exp(slope * (middle - log_dose)))

    name = "A dose response: 4 parameters, 60 points"
    return _fits(name, model, [5, 95, 0.6, 1.8], [0, 100, 0, 1], 3, count)


def line_on_a_slope(count):
    x = jnp.linspace(-4, 4, 80)

    def model(p):
        height, centre, width, level, slope = p
        return height / (1 + ((x - centre) / width) ** 2) + level + slope * x

    name = "A line on a slope: 5 parameters, 80 points"
    return _fits(name, model, [4, 0.4, 0.7, 1, 0.2], [3, 0, 1, 0, 0], 0.1, count)


def _gaussian(x, height, centre, width):
    return height * jnp.exp(-0.5 * ((x - centre) / width) ** 2)


def two_peaks(count):
    x = jnp.linspace(0, 10, 150)

    def model(p):
        return _gaussian(x, *p[:3]) + _gaussian(x, *p[3:6]) + p[6]

    truth, start = [5, 3.2, 0.6, 3, 6.6, 0.9, 0.5], [4, 3, 1, 4, 7, 1, 0]
    return _fits("Two peaks: 7 parameters, 150 points", model, truth, start, 0.1, count, 0.05)


def three_peaks(count):
    x = jnp.linspace(0, 15, 600)

    def model(p):
        return sum(_gaussian(x, *peak) for peak in p[:9].reshape(3, 3)) + p[9]

    truth = [5, 3.2, 0.6, 3, 7.3, 0.9, 4, 11.2, 0.7, 0.5]
    start = [4, 3, 1, 4, 7, 1, 4, 11, 1, 0]
    name = "Three peaks: 10 parameters, 600 points"
    return _fits(name, model, truth, start, 0.1, count // 8, 0.03)


def kinetics(count):
    def model(rates):
        def change(y):
            forward, back, out = rates * jnp.array([y[0], y[1], y[1]])
            return jnp.array([back - forward, forward - back - out])

        def midpoint(y, _):
            y = y + 0.1 * change(y + 0.05 * change(y))
            return y, y

        return jax.lax.scan(midpoint, jnp.array([1.0, 0.0]), length=50)[1]

    name = "An ODE in a scan: 3 rates, 50 steps"
    return _fits(name, model, [1.2, 0.4, 0.6], [1, 1, 1], 0.01, count // 2)


def softmax(count):
    def loss(weights, features, labels):
        log_p = jax.nn.log_softmax(features @ weights.reshape(5, 3))
        return -jnp.sum(jax.nn.one_hot(labels, 3) * log_p) + 0.5 * jnp.sum(weights**2)

    rng = np.random.default_rng(0)
    features = rng.standard_normal((count // 2, 40, 5))
    logits = features @ rng.standard_normal((count // 2, 5, 3))
    labels = np.argmax(logits + rng.gumbel(size=logits.shape), axis=2)
    return _batch("A softmax: 40 × 5 × 3", loss, np.zeros(15), features, labels)


def group_effects(count):
    def loss(p, group, x, counts):
        effects, slope = p[:8], p[8]
        log_rate = effects[group] + slope * x
        return jnp.sum(jnp.exp(log_rate) - counts * log_rate) + 0.5 * jnp.sum(effects**2)

    rng = np.random.default_rng(0)
    group, x = rng.integers(8, size=(count // 2, 100)), rng.standard_normal((count // 2, 100))
    effects = np.take_along_axis(rng.normal(1, 0.5, (count // 2, 8)), group, axis=1)
    counts = rng.poisson(np.exp(effects + 0.3 * x)).astype(float)
    return _batch("Eight group effects, by indexing", loss, np.zeros(9), group, x, counts)


def covariance(count):
    def loss(p, samples):
        root = jnp.diag(jnp.exp(p[:3])).at[np.tril_indices(3, -1)].set(p[3:])
        logpdf = jax.scipy.stats.multivariate_normal.logpdf
        return -jnp.sum(logpdf(samples, jnp.zeros(3), root @ root.T))

    rng = np.random.default_rng(0)
    mixing = np.eye(3) + 0.2 * rng.standard_normal((count // 2, 3, 3))
    samples = rng.standard_normal((count // 2, 50, 3)) @ mixing
    return _batch("A 3 × 3 covariance, through Cholesky", loss, np.zeros(6), samples)


def rotations(count):
    def rotation(angle, axis):
        c, s = jnp.cos(angle), jnp.sin(angle)
        about_z = jnp.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
        return jnp.roll(about_z, axis, (0, 1))

    def loss(angles, target):
        frame, tip = jnp.eye(3), jnp.zeros(3)
        for joint, angle in enumerate(angles):
            frame = frame @ rotation(angle, joint % 3)
            tip = tip + frame @ jnp.array([1.0, 0.2, 0.4])
        return jnp.sum((tip - target) ** 2) + 0.1 * jnp.sum(angles**2)

    targets = np.random.default_rng(0).normal([3, 1.5, 1.5], 0.5, (count // 2, 3))
    return _batch("A chain of five rotations", loss, np.zeros(5), targets)


def mixture(count):
    def loss(p, x):
        log_weights = jax.nn.log_sigmoid(jnp.array([p[0], -p[0]]))
        each = jax.scipy.stats.norm.logpdf(x[:, None], p[1:3], jnp.exp(p[3:]))
        return -jnp.sum(jax.nn.logsumexp(each + log_weights, axis=1))

    rng, shape = np.random.default_rng(0), (count // 4, 200)
    x = np.where(rng.random(shape) < 0.4, rng.normal(-2, 0.7, shape), rng.normal(1.5, 1, shape))
    return _batch("A mixture of two normals: 200 points", loss, [0, -1, 1, 0, 0], x)


def reactors(count):
    def balances(c, feed, rates):
        upstream = jnp.concatenate([feed[None], c[:-1]])
        return upstream + 0.2 * (c[-1] - c) - c - rates * c**2 / (1 + 0.5 * c)

    rng = np.random.default_rng(0)
    feed, rates = rng.uniform(1, 5, 2 * count), rng.uniform(0.2, 2, (2 * count, 6))
    return _batch("Six equations: reactors in a row", balances, np.ones(6), feed, rates)


FITS = (decay, dose_response, line_on_a_slope, two_peaks, three_peaks, kinetics)
MINIMA = (softmax, group_effects, covariance, rotations, mixture)
ROOTS = (reactors,)
