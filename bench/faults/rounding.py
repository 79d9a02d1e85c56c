"""Where noise, a kink or the last digits of x make it hard to tell a stall from a minimum."""

import jax
import jax.numpy as jnp
import numpy as np

from bench.faults.family import FITTERS, Family, squares, strict_minimum

FIT = ("least_squares",)


def exact_fits(rng, count):
    """A decay fitted to data that have no noise, so that the least cost is all rounding."""

    def residual(p, t, best):
        return p[0] * jnp.exp(-p[1] * t) + p[2] - (best[0] * jnp.exp(-best[1] * t) + best[2]) / 3

    def is_right(p, t, best):
        return jnp.abs(p[1] / best[1] - 1) < 1e-2

    t, best = np.tile(np.linspace(0, 4, 20), (count, 1)), rng.uniform(0.5, 2, (count, 3))
    best *= 10 ** rng.uniform(0, 3, (count, 1)) ** np.array([1, 0, 1])
    return Family(residual, best / 2, (t, best), is_right, FITTERS, honest=True)


def moments(rng, count):
    """Four numbers from the sums of their powers, of which two are equal: a singular zero."""

    def f(x, best):
        return sum(jnp.sum(x**power - best**power) ** 2 for power in range(1, 5))

    best = (np.array([1, 2, 3]) + rng.uniform(-0.2, 0.2, (count, 3)))[:, [0, 1, 1, 2]]
    x0 = rng.uniform(1.5, 2.5, (count, 4))
    return Family(f, x0, (best,), lambda x, best: f(x, best) < 1e-4, ("bfgs", "lbfgs"))


def noisy_models(rng, count):
    """A decay that is computed to five digits or so, as an ODE solver's would be."""

    def residual(p, t, y, digits):
        model = p[0] * jnp.exp(-p[1] * t)
        return model + jax.lax.stop_gradient(jnp.round(model * digits) / digits - model) - y

    def is_right(p, t, y, digits):
        return strict_minimum(squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y))(p)

    t = np.tile(np.linspace(0, 4, 20), (count, 1))
    args = t, 3 * np.exp(-0.7 * t) + 0.1 * rng.normal(size=t.shape), 10 ** rng.uniform(5, 7, count)
    return Family(residual, np.ones((count, 2)), args, is_right, FITTERS, honest=True)


def kinks(rng, count):
    """A regression by least absolute deviations, on whose edges a descent stalls."""

    def f(w, X, y):
        return jnp.sum(jnp.abs(X @ w - y))

    def is_right(w, X, y):
        """Some line through two of the points is the best."""
        slopes = (y[:, None] - y) / (X[:, 1:] - X[:, 1] + jnp.eye(len(y)))
        lines = jnp.stack([y - slopes * X[:, 1], slopes], -1).reshape(-1, 2)
        return f(w, X, y) < 1.001 * jnp.min(jax.vmap(f, (0, None, None))(lines, X, y))

    X = np.stack([np.ones((count, 12)), rng.normal(3, 1, (count, 12))], -1)
    return Family(f, np.zeros((count, 2)), (X, X @ [1, 2] + rng.normal(size=(count, 12))), is_right)


def raw_polynomials(rng, count):
    """Polynomials of degree 7 in a variable far from zero, from ones: a model that is huge."""

    def residual(p, t, y):
        return jnp.polyval(p, t) - y

    def is_right(p, t, y):
        least = jnp.linalg.lstsq(jnp.vander((t - t.mean()) / t.std(), 8), y)[1][0]
        return 2 * squares(residual)(p, t, y) < 3 * least

    u = np.linspace(-1, 1, 30)
    y = rng.normal(size=(count, 1)) * u + 0.1 * rng.normal(size=(count, 30))
    t = 10 ** rng.uniform(0, 2, (count, 1)) + u
    return Family(residual, np.ones((count, 8)), (t, y), is_right, FIT)


def steep_penalties(rng, count):
    """The nearest point of a sphere, by a penalty of weight 1e5 to 1e8."""

    def f(p, target, weight):
        return jnp.sum((p - target) ** 2) + weight * (p @ p - 1) ** 2

    def is_right(p, target, weight):
        least = (jnp.linalg.norm(target) - 1) ** 2
        return f(p, target, weight) < least + 1e-2 * jnp.maximum(least, 1)

    args = 2 * rng.normal(size=(count, 4)), 10 ** rng.uniform(5, 8, count)
    return Family(f, rng.normal(size=(count, 4)), args, is_right, ("bfgs", "lbfgs"))


def unlike_equations(rng, count):
    """The equilibrium of a weak acid as a fit: four equations whose sizes differ by 1e14."""

    def residual(x, K):
        H, OH, A, HA = x
        return jnp.stack([H * OH / 1e-14 - 1, H * A - K * HA, H - OH - A, A + HA - 0.1])

    def is_right(x, K):
        return jnp.abs(2 * x[0] / (jnp.sqrt(K * K + 0.4 * K) - K) - 1) < 0.05

    x0, K = 10 ** rng.uniform(-7, -1, (count, 4)), 10 ** rng.uniform(-5, -4, count)
    return Family(residual, x0, (K,), is_right, FIT, {"bounds": (0, None)})


def rational_fits(rng, count):
    """(a + bt)/(c + dt), which is the same for any multiple of its unknowns."""

    def residual(p, t, y):
        return (p[0] + p[1] * t) / (p[2] + p[3] * t) - y

    def is_right(p, t, y):
        return strict_minimum(squares(lambda q: residual(jnp.append(q, 1), t, y)))(p[:3] / p[3])

    t = np.tile(np.linspace(0, 10, 40), (count, 1))
    y = (50 + 900 * t) / (2 + t) + 5 * rng.normal(size=t.shape)
    return Family(residual, np.ones((count, 4)), (t, y), is_right, FIT, honest=True)


FAMILIES = (
    exact_fits,
    moments,
    noisy_models,
    kinks,
    raw_polynomials,
    steep_penalties,
    unlike_equations,
    rational_fits,
)
