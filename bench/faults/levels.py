"""Where f levels off short of a minimum, and the honest neighbours of such problems."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from bench.faults.family import FITTERS, Family, never, squares, strict_minimum


def _decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


def _decays(rng, count, sign, x0):
    t = np.linspace(0, 1, 30) * 10 ** rng.uniform(0, 1.5, (count, 1))
    size, rate = 10 ** rng.uniform(0, 2, (count, 1)), rng.uniform(1.5, 5, (count, 1)) / t[:, -1:]
    y = size * (1.5 + sign * np.exp(-rate * t) + 0.02 * rng.normal(size=t.shape))

    def is_right(p, t, y):
        """Whether no rate on a fine grid does clearly better, with its own best amplitudes."""
        curves = jnp.exp(-jnp.geomspace(0.5, 10, 100)[:, None] * t / t[-1])
        curves, rest = curves - curves.mean(1, keepdims=True), y - y.mean()
        least = rest @ rest - jnp.max((curves @ rest) ** 2 / jnp.sum(curves**2, 1))
        return 2 * squares(_decay)(p, t, y) < 1.001 * least

    return Family(_decay, x0(size[:, 0], rate[:, 0]), (t, y), is_right, FITTERS, honest=sign > 0)


def rising_decays(rng, count):
    """a·exp(-bt) + c from ones, for data that rise to a limit."""
    return _decays(rng, count, -1, lambda *_: np.ones((count, 3)))


def falling_decays(rng, count):
    """The same for data that fall, from the right rate and amplitudes of 1."""
    return _decays(rng, count, 1, lambda size, rate: np.stack([size**0, rate, size**0], 1))


def beale(rng, count):
    """Beale's function from random starts."""

    def residual(x):
        return jnp.array([1.5, 2.25, 2.625]) - x[0] * (1 - jnp.array([x[1], x[1] ** 2, x[1] ** 3]))

    starts = rng.uniform(-4.5, 4.5, (count, 2))
    return Family(residual, starts, (), lambda x: squares(residual)(x) < 1e-6, FITTERS)


def _saturation(p, t, y):
    return p[0] * (1 - jnp.exp(-p[1] * t)) - y


def saturations(rng, count):
    """a·(1 - exp(-bt)) from ones, with times of up to 1e9."""
    time = 10 ** rng.uniform(2, 9, (count, 1))
    t = np.linspace(0, 4, 20) * time
    y = 3 * (1 - np.exp(-t / time)) + 0.02 * rng.normal(size=t.shape)
    is_right = lambda p, t, y: jnp.abs(p[0] - 3) < 0.15  # noqa: E731
    return Family(_saturation, np.ones((count, 2)), (t, y), is_right, FITTERS)


def lost_peaks(rng, count):
    """A peak on a level, from ones, for data far from the origin."""

    def residual(p, t, y):
        return p[0] * jnp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3] - y

    centre = 10 ** rng.uniform(1, 3.5, (count, 1))
    t = centre * np.linspace(0.7, 1.3, 40)
    y = (
        1
        + 5 * np.exp(-0.5 * ((t - centre) / (0.05 * centre)) ** 2)
        + 0.1 * rng.normal(size=t.shape)
    )
    return Family(residual, np.ones((count, 4)), (t, y), strict_minimum(squares(residual)), FITTERS)


def _logistic(w, X, y):
    z = X @ w
    return jnp.sum(jnp.logaddexp(0, z) - y * z)


def _features(rng, count, rows=40):
    X = rng.normal(size=(count, rows, 4))
    X[:, :, 0] = 1
    return X, np.einsum("kij,kj->ki", X, rng.normal(size=(count, 4)))


def separated(rng, count):
    """Logistic fits to classes that a plane separates."""
    X, z = _features(rng, count)
    return Family(_logistic, np.zeros((count, 4)), (X, (z > 0) * 1.0), never)


def empty_cells(rng, count):
    """Logistic fits in which one group has a single outcome, whether or not it is the reference."""
    X, z = _features(rng, count)
    group = np.arange(40) < rng.integers(3, 12, (count, 1))
    X[:, :, 3] = group ^ (rng.random((count, 1)) < 0.5)
    y = np.where(group, rng.integers(2, size=(count, 1)), rng.logistic(size=z.shape) < X[:, :, 1])
    return Family(_logistic, np.zeros((count, 4)), (X, y * 1.0), never)


def _student(p, y):
    z, nu = (y - p[0]) * jnp.exp(-p[1]), p[2]
    constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - jnp.log(nu) / 2 - p[1]
    return -jnp.mean(constant - (nu + 1) / 2 * jnp.log1p(z**2 / nu))


def light_tails(rng, count):
    """Student's t fitted to uniform data, so that its degrees of freedom go to infinity."""
    y = rng.uniform(0, 5, (count, 100))
    return Family(_student, np.tile([0.0, 0, 5], (count, 1)), (y,), never)


def heavy_tails(rng, count):
    """The same for data that have three degrees of freedom, from a start of one."""
    y = 20 + 5 * rng.standard_t(3, (count, 400))
    x0 = np.stack([y.mean(1), np.zeros(count), np.ones(count)], 1)
    return Family(_student, x0, (y,), strict_minimum(_student, 1e-4), honest=True)


def overlapping(rng, count):
    """Logistic fits with an answer, whose features have small units."""
    X, z = _features(rng, count, 200)
    y, units = rng.logistic(size=z.shape) < z, 10 ** rng.uniform(-2, 0, (count, 1, 4))
    judge = strict_minimum(_logistic, 1e-5)
    return Family(_logistic, np.zeros((count, 4)), (X * units, y * 1.0), judge, honest=True)


def redundant(rng, count):
    """a·b·t + c from ones, beside an unknown that is not used."""

    def residual(p, t, y):
        return p[0] * p[1] * t + p[2] - y

    def is_right(p, t, y):
        least = jnp.linalg.lstsq(jnp.stack([t, t**0], 1), y)[1][0] / 2
        return squares(residual)(p, t, y) < 1.01 * least

    t, size = np.tile(np.linspace(0, 1, 20), (count, 1)), 10 ** rng.uniform(0, 4, (count, 1))
    y = size * (t + 0.3 + 0.05 * rng.normal(size=t.shape))
    return Family(residual, np.ones((count, 4)), (t, y), is_right, FITTERS, honest=True)


def factors(rng, count):
    """A table of rank one as the outer product of two vectors, from ones."""

    def residual(p, table):
        return (jnp.outer(p[:3], p[3:]) - table).ravel()

    def is_right(p, table):
        return squares(residual)(p, table) < 0.505 * jnp.sum(jnp.linalg.svdvals(table)[1:] ** 2)

    table = 500 * rng.uniform(1, 2, (count, 3, 1)) * rng.uniform(1, 2, (count, 1, 3))
    table += 10 * rng.normal(size=table.shape)
    solvers = ("bfgs", "lbfgs", "least_squares")
    return Family(residual, np.ones((count, 6)), (table,), is_right, solvers, honest=True)


def saturating_lines(rng, count):
    """a·(1 - exp(-bt)) from ones, for data that curve the other way."""
    t = np.tile(np.linspace(0, 2, 20), (count, 1))
    y = t + rng.uniform(0.1, 0.3, (count, 1)) * t**2 + 0.02 * rng.normal(size=t.shape)

    def is_right(p, t, y):
        return (p[1] < 0) & strict_minimum(squares(_saturation))(p, t, y)

    return Family(_saturation, np.ones((count, 2)), (t, y), is_right, FITTERS)


def hinges(rng, count):
    """A squared hinge loss, which is exactly zero over a region."""

    def f(w, X, y):
        return jnp.sum(jnp.maximum(0, 1 - y * (X @ w)) ** 2)

    X, z = _features(rng, count, 15)
    is_right = lambda *point: f(*point) < 1e-6  # noqa: E731
    return Family(f, np.zeros((count, 4)), (X, np.sign(z)), is_right, honest=True)


def rare_counts(rng, count):
    """Poisson rates on a log scale, one of which is tiny, in a likelihood that is huge."""

    def f(p, exposure, counts):
        return jnp.sum(exposure * jnp.exp(p) - counts * p)

    counts = np.round(10 ** rng.uniform([0, 2, 3], [1, 4, 4.5], (count, 3)))
    exposure = 10 ** rng.uniform([3, 0, 0], [7, 1, 1], (count, 3))
    is_right = lambda p, e, k: jnp.all(jnp.abs(p - jnp.log(k / e)) < 0.3 / k**0.5)  # noqa: E731
    return Family(f, np.zeros((count, 3)), (exposure, counts), is_right, honest=True)


def narrow_counts(rng, count):
    """Negative binomial fits to counts that vary less than Poisson's: r goes to infinity."""

    def f(p, k):
        mean, r = jnp.exp(p)
        ways = gammaln(k + r) - gammaln(r) - gammaln(k + 1)
        return -jnp.sum(ways + r * jnp.log(r / (r + mean)) + k * jnp.log(mean / (r + mean)))

    k = rng.binomial(12, rng.uniform(0.5, 0.8, (count, 1)), (count, 40)) * 1.0
    return Family(f, np.zeros((count, 2)), (k,), never)


FAMILIES = (
    rising_decays,
    beale,
    saturations,
    saturating_lines,
    lost_peaks,
    separated,
    empty_cells,
    narrow_counts,
    light_tails,
    heavy_tails,
    falling_decays,
    overlapping,
    redundant,
    factors,
    hinges,
    rare_counts,
)
