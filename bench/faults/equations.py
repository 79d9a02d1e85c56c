"""Equations on which `root` is tempted to claim a root, or to miss one that rounding hides."""

import jax.numpy as jnp
import numpy as np

from bench.faults.family import Family, never

ROOT = ("root",)


def jumps(rng, count):
    """x - a + c·sign(x - a), with a c of its own on each side."""

    def g(x, a, c):
        return x - a + jnp.where(x < a, -c[0], c[1])

    args = rng.uniform(0.5, 5, count), 10 ** rng.uniform(-2, 0, (count, 2))
    return Family(g, rng.uniform(-5, 10, (count, 1)), args, never, ROOT)


def stairs(rng, count):
    """exp(x) - 1 - a for a small a, whose values come in stairs far wider than the digits of x."""

    def g(x, a):
        return jnp.exp(x) - 1 - a

    def is_right(x, a):
        return jnp.abs(x[0] - jnp.log1p(a)) < 1e-6

    a = 10 ** rng.uniform(-6, -3, count)
    return Family(g, rng.uniform(-1, 1, (count, 1)), (a,), is_right, ROOT, honest=True)


def cancelling_equations(rng, count):
    """Three mildly nonlinear equations, each with a constant of up to 300 that cancels."""

    def g(x, A, best, offset):
        return (A @ x + jnp.sin(x) / 4 + offset) - offset - (A @ best + jnp.sin(best) / 4)

    def is_right(x, A, best, offset):
        return jnp.max(jnp.abs(x - best)) < 1e-3

    A = 2 * np.eye(3) + rng.normal(size=(count, 3, 3)) / 3
    args = A, rng.normal(size=(count, 3)), 10 ** rng.uniform(0, 2.5, (count, 3))
    return Family(g, np.zeros((count, 3)), args, is_right, ROOT, honest=True)


FAMILIES = (jumps, stairs, cancelling_equations)
