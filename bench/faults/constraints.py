"""Constrained problems on which `sqp` is tempted to stop too soon, or cannot stop at all."""

import jax.numpy as jnp
import numpy as np

from bench.faults.family import Family, never

SQP = ("sqp",)


def unbounded(rng, count):
    """(ax - by)² - cx - dy with x, y ≥ 0 as constraints, from zeros."""

    def f(x, k):
        return (k[0] * x[0] - k[1] * x[1]) ** 2 - k[2:] @ x

    k = rng.integers(1, 7, (count, 4)) * 1.0
    return Family(f, np.zeros((count, 2)), (k,), never, SQP, {"ineq": lambda x, k: x})


def _weighted(x, w):
    return w @ x**2


def _is_least(x, w):
    return (jnp.abs(_weighted(x, w) - w.min()) < 2e-3) & (jnp.abs(x @ x - 1) < 1e-3)


def spheres(rng, count):
    """Σwᵢxᵢ² outside the unit sphere, from zeros. Every axis is stationary."""
    w, options = rng.uniform(0.5, 4, (count, 3)).round(1), {"ineq": lambda x, w: x @ x - 1}
    return Family(_weighted, np.zeros((count, 3)), (w,), _is_least, SQP, options, honest=True)


def balls(rng, count):
    """The same inside it, with negative weights."""
    w, options = -rng.uniform(0.1, 3, (count, 3)).round(1), {"ineq": lambda x, w: 1 - x @ x}
    return Family(_weighted, np.zeros((count, 3)), (w,), _is_least, SQP, options, honest=True)


def units(rng, count):
    """Well-conditioned quadratic programs whose unknowns have units from 1e-6 to 1e6, from ones."""

    def f(x, unit, B, best, row):
        z = x / unit - best
        return z @ B @ z / 2 + jnp.where(best[0] > 0, row @ z, 0)

    def is_right(x, unit, B, best, row):
        return jnp.max(jnp.abs(x / unit - best)) < 0.02

    root, (best, row) = rng.normal(size=(count, 4, 4)), rng.normal(size=(2, count, 4))
    args = 10 ** rng.uniform(-6, 6, (count, 4)), np.eye(4) + root @ root.mT / 4, best, row
    options = {"ineq": lambda x, unit, B, best, row: row @ (x / unit - best) + (best[0] <= 0)}
    return Family(f, np.ones((count, 4)), args, is_right, SQP, options)


def equilibria(rng, count):
    """The least Gibbs energy of nine species under four balances, with traces below 1e-7."""

    def f(n, g, A, best):
        return n @ g + n @ jnp.log(n / n.sum())

    def is_right(n, g, A, best):
        return jnp.max(jnp.abs(n - best)) < 3e-3

    A = rng.integers(0, 3, (count, 4, 9)) + np.eye(4, 9)
    best = 10 ** np.where(
        np.arange(9) < 6, rng.uniform(-1.5, 0, (count, 9)), rng.uniform(-11, -7, (count, 9))
    )
    g = np.einsum("ki,kij->kj", rng.normal(size=(count, 4)), A) - np.log(
        best / best.sum(1, keepdims=True)
    )
    options = {"eq": lambda n, g, A, best: A @ (n - best), "bounds": (1e-20, np.inf)}
    return Family(f, np.full((count, 9), 0.1), (g, A, best), is_right, SQP, options, honest=True)


FAMILIES = (unbounded, spheres, balls, units, equilibria)
