"""Valleys that are too narrow for float32. Each returns f, its cases and their minima."""

import jax.numpy as jnp
import numpy as np

from bench.applications.model import table, with_intercept


def _squares(p, X, y):
    return jnp.sum((X @ p - y) ** 2)


def _least(X, y):
    return np.linalg.lstsq(X / np.abs(X).max(axis=0), y)[1][0]


def _likelihood(p, X, y):
    return _squares(p[:-1], X, y) / 2 * jnp.exp(-2 * p[-1]) + len(y) * p[-1]


def longley(rng, count):
    """A normal likelihood with unknown σ on Longley's (1967) data, with noise added, from zeros."""
    data = table("longley")
    X = with_intercept(data.drop(columns="TOTEMP"))
    ys = data.TOTEMP.to_numpy() + 100 * rng.normal(size=(count, len(X)))
    minima = [len(y) * (1 + np.log(_least(X, y) / len(y))) / 2 for y in ys]
    return _likelihood, [(np.zeros(8), (X, y)) for y in ys], minima


def years(rng, count):
    """A quadratic in raw years, from zeros."""
    t = np.arange(1950.0, 2020)
    centred = np.vander((t - 1985) / 35, 3)
    ys = 10 * rng.normal(size=(count, 3)) @ centred.T + rng.normal(size=(count, t.size))
    cases = [(np.zeros(3), (np.vander(t, 3), y)) for y in ys]
    return _squares, cases, [_least(centred, y) for y in ys]


def _penalised(p, target):
    return jnp.sum((p - target) ** 2) + 1e6 * (p @ p - 1) ** 2


def penalty(rng, count):
    """The nearest point of a sphere, by a penalty of weight 1e6."""
    starts, targets = rng.normal(size=(count, 4)), 2 * rng.normal(size=(count, 4))
    cases = [(x0, (target,)) for x0, target in zip(starts, targets, strict=True)]
    return _penalised, cases, (np.linalg.norm(targets, axis=1) - 1) ** 2


VALLEYS = {"Longley's data": longley, "raw years": years, "a penalty": penalty}


def is_reached(fun, minimum):
    """Whether a value is within what float32 can be asked for."""
    return fun - minimum <= 1e-2 * max(1, abs(minimum))
