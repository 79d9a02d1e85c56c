"""The quadratic program, against SciPy's solution of its dual."""

import jax
import numpy as np
import pytest
import scipy.optimize

from jaxqn._constrained import qp

N, M, CASES = 5, 9, 60


def random_program(rng, kind):
    W, h, inside = rng.normal(size=(M, N)), 3 * rng.normal(size=N), rng.normal(size=N)
    if kind != "plain":
        W[2], W[6], W[8] = W[0] - 2 * W[1], -W[5], 0
    lower = W @ inside - np.where(np.arange(M) < 3, 0, rng.exponential(size=M))
    upper = np.where(np.arange(M) < 3, lower, np.where(np.arange(M) < 5, W @ inside + 0.5, np.inf))
    cap = np.full(M, 1e3)
    if kind == "contradictory":
        lower, upper = lower + 3 * (np.arange(M) % 2 == 0), upper + 3 * (np.arange(M) % 2 == 0)
        cap = rng.uniform(0.5, 5, M)
    size, tolerance = np.linalg.norm(W, axis=1), 1e-15 * np.abs(W) @ np.abs(inside)
    return qp.Program(
        h, W, lower, upper, cap, tolerance, size, np.array(2e-16), rng.random(M) < 0.3
    )


def penalised(p, z):
    values = p.W @ z
    return z @ z / 2 + p.h @ z + p.cap @ np.abs(values - np.clip(values, p.lower, p.upper))


def dual_optimum(p):
    """The most that multipliers within the caps can prove, by SLSQP."""
    rows, limits = np.vstack([p.W, -p.W]), np.concatenate([p.lower, -p.upper])
    caps, limits = (
        np.where(np.isfinite(limits), np.tile(p.cap, 2), 0),
        np.nan_to_num(limits, neginf=0),
    )

    def loss(lam):
        z = lam @ rows - p.h
        return z @ z / 2 - lam @ limits, rows @ z - limits

    bounds, options = scipy.optimize.Bounds(0, caps), {"ftol": 1e-14, "maxiter": 1000}
    found = scipy.optimize.minimize(
        loss, 0 * caps, (), "SLSQP", True, bounds=bounds, options=options
    )
    return -found.fun


@pytest.mark.parametrize("kind", ["plain", "redundant", "contradictory"])
def test_there_is_no_gap_to_the_dual(kind):
    rng = np.random.default_rng(0)
    for _ in range(CASES):
        p = random_program(rng, kind)
        found = jax.device_get(jax.jit(qp.solve)(p))
        assert penalised(p, found.z) == pytest.approx(dual_optimum(p), rel=1e-6, abs=1e-6)
        np.testing.assert_allclose(found.z + p.h, found.multipliers @ p.W, atol=1e-8)
        assert np.all(np.abs(found.multipliers) <= p.cap)
        assert np.all(found.multipliers[np.isinf(p.upper)] >= 0)

        owned = found.owner != qp.NONE
        np.testing.assert_allclose(p.W[found.owner[owned]] @ found.T, np.eye(N)[owned], atol=1e-8)
        free = found.T[:, ~owned]
        np.testing.assert_allclose(free.T @ free, np.eye(len(free.T)), atol=1e-8)
