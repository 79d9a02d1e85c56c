"""Where rounding, a bound or a start tempts a solver to stop short of a minimum that exists."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from bench.faults.family import FITTERS, Family


def corner_saddles(rng, count):
    """Indefinite quadratics in the unit cube, from the corner at which they have no slope."""

    def f(x, A):
        return x @ A @ x

    A = -rng.uniform(0.2, 1, (count, 3, 3)) * (rng.random((count, 3, 3)) < 0.7)
    A[:, 0, 1] = -rng.uniform(1, 2, count)
    A[:, range(3), range(3)] = rng.uniform(0, 0.4, (count, 3)) * (rng.random((count, 3)) < 0.5)
    is_right = lambda x, A: f(x, A) < -0.1  # noqa: E731
    return Family(f, np.zeros((count, 3)), (A,), is_right, options={"bounds": (0, 1)}, honest=True)


def chains(rng, count):
    """A loaded string of 2,000 links, whose last gains are a small share of f."""
    n = 2000

    def f(u, load):
        return (n + 1) * jnp.sum(jnp.diff(u, prepend=0, append=0) ** 2) / 2 - load * u.sum() / (
            n + 1
        )

    def is_right(u, load):
        t = jnp.arange(1, n + 1) / (n + 1)
        return jnp.max(jnp.abs(u / load - t * (1 - t) / 2)) < 0.005 / 8

    loads = 10 ** rng.uniform(-1, 1, count // 10)
    return Family(f, np.zeros((len(loads), n)), (loads,), is_right, ("lbfgs",))


def nested_models(rng, count, origin=1e3):
    """Poisson regressions from the fit without the last term, with one unknown far from zero."""

    def f(p, X, counts, origin):
        z = X @ (p - origin * jnp.array([1, 0, 0]))
        return jnp.sum(jnp.exp(z) - counts * z)

    def newton(X, counts):
        p = np.zeros(X.shape[1])
        for _ in range(30):
            rates = np.exp(X @ p)
            p -= np.clip(np.linalg.solve(X.T * rates @ X, X.T @ (rates - counts)), -1, 1)
        return p

    X, origin = rng.normal(size=(count, 50, 3)), origin * 10 ** rng.uniform(-1, 0.3, count)
    X[:, :, 0] = 1
    counts = rng.poisson(np.exp(X @ [1, 0.3, 0.3])) * 1.0
    x0 = np.array([[*newton(a[:, :2], k), 0] for a, k in zip(X, counts, strict=True)])
    best = np.array([newton(a, k)[2] for a, k in zip(X, counts, strict=True)])
    x0[:, 0] += origin
    return Family(
        lambda p, X, counts, origin, best: f(p, X, counts, origin),
        x0,
        (X, counts, origin, best),
        lambda p, *args: jnp.abs(p[2] - args[-1]) < 0.01,
        honest=True,
    )


def distant_nested_models(rng, count):
    """The same with an origin of 1e6, which only float64 can hold."""
    return dataclasses.replace(nested_models(rng, count, 1e6), dtypes=("float64",))


def _decay(p, t, y, weights):
    return (p[0] * jnp.exp(-p[1] * t) - y) * weights


def _has_the_rate(p, *_):
    return jnp.abs(p[1] - 0.7) < 0.02


def heavy_rows(rng, count):
    """3·exp(-0.7t) at 20 points, one of which has a weight of 1e3 to 1e13."""
    t = np.tile(np.linspace(0, 4, 20), (count, 1))
    heavy = np.arange(20) == rng.integers(20, size=(count, 1))
    weights = np.where(heavy, 10 ** rng.uniform(3, 13, (count, 1)), 1)
    x0, y = rng.uniform(0.5, 2, (count, 2)), 3 * np.exp(-0.7 * t)
    return Family(_decay, x0, (t, y, weights), _has_the_rate, ("least_squares",))


def tiny_data(rng, count):
    """The same curve times 1e-10 to 1e-18, from ones."""
    t = np.tile(np.linspace(0, 4, 20), (count, 1))
    y = 3 * np.exp(-0.7 * t) * 10 ** rng.uniform(-18, -10, (count, 1))
    return Family(_decay, np.ones((count, 2)), (t, y, t**0), _has_the_rate, FITTERS)


def powell(rng, count):
    """Powell's singular function of 12 unknowns, whose minimum is zero."""

    def f(x):
        a, b, c, d = x.reshape(4, -1)
        return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)

    x0 = np.repeat([3, -1, 0, 1], 3) + rng.normal(size=(count, 12))
    return Family(f, x0, (), lambda x: f(x) < 1e-10, ("bfgs", "lbfgs"), honest=True)


def half_precision(rng, count):
    """Rosenbrock's function, with unknowns in bfloat16."""

    def f(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    x0 = rng.uniform(-3, 3, (count, 2)).astype(jnp.bfloat16)
    return Family(f, x0, (), lambda x: f(x.astype(float)) < 1, ("bfgs", "lbfgs"))


FAMILIES = (
    corner_saddles,
    chains,
    nested_models,
    distant_nested_models,
    heavy_rows,
    tiny_data,
    powell,
    half_precision,
)
