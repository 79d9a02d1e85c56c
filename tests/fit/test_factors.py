"""A fit's one factorisation, against LAPACK's singular values and least squares."""

import jax
import numpy as np
import pytest
from problems import DTYPES, in_turn, only

from jaxqn._fit import factors


@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
@pytest.mark.parametrize("n", [6, 45])
def test_it_is_as_accurate_as_qr_in_any_units(n, dtype):
    rng, eps = np.random.default_rng(n), np.finfo(dtype).eps
    conditions = np.geomspace(1, 0.003 / eps, 30)
    U, V = (np.linalg.qr(rng.normal(size=(30, rows, n)))[0] for rows in (80, n))
    units = 10 ** rng.uniform(-1, 1, (30, 1, n)) * 10.0 ** rng.choice([-25, 0, 25], (30, 1, 1))
    A = ((U * np.geomspace(1, 1 / conditions, n).T[:, None]) @ V * units).astype(dtype)
    b = rng.normal(size=(30, 80)).astype(dtype)
    found = jax.device_get(in_turn(factors.factorise)(A.transpose(0, 2, 1), b))
    for A_k, b_k, R, q, lengths, size in zip(A.astype(float), b, *found, strict=True):
        np.testing.assert_allclose(lengths, np.linalg.norm(A_k, axis=0), rtol=10 * eps)
        basis, values, _ = np.linalg.svd(A_k / np.linalg.norm(A_k, axis=0), full_matrices=False)
        np.testing.assert_allclose(np.linalg.svd(R.astype(float))[1], values, rtol=0.01)
        assert size * np.linalg.norm(q) == pytest.approx(np.linalg.norm(b_k @ basis), rel=0.01)


def test_a_condition_number_that_no_pivot_shows():
    """Each column of this chain is far from those before it, yet together they are singular."""
    n, rng = 100, np.random.default_rng(0)
    A = np.linalg.qr(rng.normal(size=(150, n)))[0] @ (np.eye(n) - 2 * np.eye(n, k=1))
    b = rng.normal(size=150)
    R, q, lengths, size = jax.jit(factors.factorise)(A.T, b)
    assert size == pytest.approx(np.linalg.norm(b)) and np.linalg.norm(q) < 1
    np.testing.assert_allclose((R * lengths).T @ (R * lengths), A.T @ A, atol=1e-12)
    np.testing.assert_allclose((R * lengths).T @ q * size, A.T @ b, atol=1e-12)


def test_dependent_and_zero_columns_get_rows_of_zeros():
    a, b, c, y = np.random.default_rng(0).normal(size=(4, 30))
    R, q, _, size = jax.jit(factors.factorise)(np.stack([a, 0 * a, b, a - 3 * b, c]), y)
    assert list(np.any(R != 0, axis=1)) == [True, False, True, False, True]
    left = np.linalg.lstsq(np.stack([a, b, c], 1), y)[1][0]
    assert size**2 * (1 - q @ q) == pytest.approx(left)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_many_columns_that_are_nearly_dependent_with_no_small_pivot(dtype):
    blur = np.exp(-0.5 * ((np.arange(100)[:, None] - np.arange(100)) / 3) ** 2).astype(dtype)
    b = blur @ np.random.default_rng(0).random(100, dtype)
    R, q, lengths, size = jax.jit(factors.factorise)(blur.T, b)
    A, tolerance = R * lengths, 1e3 * np.finfo(dtype).eps
    np.testing.assert_allclose(A.T @ A, blur.T @ blur, atol=tolerance * lengths.max() ** 2)
    np.testing.assert_allclose(A.T @ q * size, blur.T @ b, rtol=tolerance)
