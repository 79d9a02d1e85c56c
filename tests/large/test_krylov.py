"""The linear solvers, beside NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import positive_definite

from jaxqn._base.arrays import norm
from jaxqn._krylov import unsymmetric
from jaxqn._krylov.operators import Jacobian, row_lengths
from jaxqn._krylov.symmetric import conjugate_gradients

N = 40
RNG = np.random.default_rng(0)
B = RNG.normal(size=N)


@jax.jit
def symmetric(A, radius=np.inf):
    return conjugate_gradients(lambda v: A @ v, jnp.asarray(B), within=jnp.asarray(radius))


@jax.jit
def square(A):
    J = Jacobian(lambda v: A @ v, lambda u: u @ A)
    return unsymmetric.solve(J, jnp.asarray(B), lambda v: v, lambda r: 1e10 * norm(r))


def test_conjugate_gradients_solve_and_keep_to_a_radius():
    A = positive_definite(RNG, N, 1e3)
    exact = np.linalg.solve(A, B)
    np.testing.assert_allclose(symmetric(A).closest, exact, rtol=1e-8)
    cut = symmetric(A, np.linalg.norm(exact) / 2).z
    assert np.linalg.norm(cut) == pytest.approx(np.linalg.norm(exact) / 2)
    assert cut @ A @ cut / 2 < B @ cut


def test_they_say_when_there_is_no_minimum():
    assert symmetric(np.diag(np.linspace(0, 1, N))).left > 1e-3
    found = symmetric(np.diag(np.linspace(-1, 2, N) + 0.01), 500.0)
    assert found.concave and np.linalg.norm(found.z) == pytest.approx(500)


@pytest.mark.parametrize(
    "A",
    [
        np.eye(N) + RNG.normal(size=(N, N)) / 10,
        np.roll(np.eye(N), 1, axis=0),
        np.eye(N, k=1) - np.eye(N, k=-1),
        RNG.normal(size=(N, N)),
    ],
    ids=["near the identity", "a shift", "skew", "random"],
)
def test_any_regular_system_is_solved(A):
    z, excess = square(A)
    assert excess <= 2
    np.testing.assert_allclose(z, np.linalg.solve(A, B), atol=1e-7)


def test_a_singular_system_gets_its_least_residual_and_no_claim():
    A = RNG.normal(size=(N, N - 3)) @ RNG.normal(size=(N - 3, N)) / N
    z, excess = square(A)
    least = np.linalg.norm(A @ np.linalg.lstsq(A, B)[0] - B)
    assert excess > 1e6 and np.linalg.norm(A @ z - B) == pytest.approx(least, rel=1e-3)


def test_random_products_give_the_lengths_of_rows():
    A = RNG.normal(size=(2000, N)) * 10 ** RNG.uniform(-9, 9, (2000, 1))
    shares = row_lengths(lambda v: A @ v, jnp.ones(N), jnp.ones(2000)) / np.linalg.norm(A, axis=1)
    assert abs(np.mean(shares) - 1) < 0.15 and shares.min() > 0.1 and shares.max() < 3
