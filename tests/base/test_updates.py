import numpy as np
import pytest
from problems import positive_definite

from jaxqn import updates

N = 6
PAIRS = [
    (updates.bfgs, updates.bfgs_inverse),
    (updates.dfp, updates.dfp_inverse),
    (updates.sr1, updates.sr1_inverse),
    (updates.broyden, updates.broyden_inverse),
]


@pytest.fixture(params=range(5))
def case(request):
    """A model B, a true Hessian A, and a step with its change in gradient."""
    rng = np.random.default_rng(request.param)
    B, A, s = positive_definite(rng, N), positive_definite(rng, N), rng.normal(size=N)
    return B, A, s, A @ s


def close(a, b):
    np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(("direct", "inverse"), PAIRS)
def test_secant_equation_holds_and_the_two_forms_are_inverses(case, direct, inverse):
    B, _, s, y = case
    close(direct(B, s, y) @ s, y)
    close(inverse(np.linalg.inv(B), s, y) @ direct(B, s, y), np.eye(N))


@pytest.mark.parametrize("update", [u for pair in PAIRS[:3] for u in pair])
def test_symmetry_and_definiteness(case, update):
    B, _, s, y = case
    updated = update(B, s, y)
    close(updated, updated.T)
    if "sr1" not in update.__name__:
        assert np.linalg.eigvalsh(updated).min() > 0


def test_bfgs_is_the_product_form(case):
    H, _, s, y = case
    V = np.eye(N) - np.outer(s, y) / (y @ s)
    close(updates.bfgs_inverse(H, s, y), V @ H @ V.T + np.outer(s, s) / (y @ s))


@pytest.mark.parametrize("theta", [0.0, 0.3, 1.0])
def test_family_is_the_inverse_of_a_blend(case, theta):
    B, _, s, y = case
    blend = (1 - theta) * updates.bfgs(B, s, y) + theta * updates.dfp(B, s, y)
    for sBs in (None, s @ B @ s):
        close(updates.broyden_family_inverse(np.linalg.inv(B), s, y, theta, sBs) @ blend, np.eye(N))


def test_cholesky_update_is_the_factor_of_bfgs(case):
    B, _, s, y = case
    for n in (1, N):
        b, v, w = B[:n, :n], s[:n], (y if n > 1 else 2 * s[:1])
        expected = np.linalg.cholesky(updates.bfgs(b, v, w))
        close(updates.bfgs_cholesky(np.linalg.cholesky(b), v, w), expected)


def test_least_change(case):
    H, A, s, y = case
    close(updates.least_change_inverse(H, s, y, A), updates.bfgs_inverse(H, s, y))

    rng = np.random.default_rng(0)
    W = positive_definite(rng, N)
    nearest = updates.least_change_inverse(H, s, y, W)
    close(nearest @ y, s)
    # The change is orthogonal, in the weighted norm, to every other admissible change.
    across = np.eye(N) - np.outer(y, y) / (y @ y)
    other = across @ positive_definite(rng, N) @ across
    assert abs(np.trace(W @ (nearest - H) @ W @ other)) < 1e-7


def test_sr1_recovers_the_hessian_from_independent_steps(case):
    B, A, _, _ = case
    for s in np.random.default_rng(9).normal(size=(N, N)):
        B = updates.sr1(B, s, A @ s)
    close(B, A)


def test_a_pair_that_would_break_an_update_is_skipped():
    eye, s = np.eye(2), np.array([1.0, 0.0])
    for update in (*PAIRS[0], *PAIRS[1], updates.bfgs_cholesky):
        for y in (-s, 0 * s):
            close(update(eye, s, y), eye)
    close(updates.sr1(eye, s, np.array([1.0, 1.0])), eye)
    close(updates.broyden_inverse(eye, s, np.array([0.0, 1.0])), eye)
