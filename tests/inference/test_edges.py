"""An interval or an error bar is right, or says that it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose
from problems import DTYPES, in_turn, only

import jaxqn
from jaxqn.scipy import curve_fit


@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_an_estimate_just_inside_a_bound(dtype):
    """No counts, and no passes in 20 trials, at estimates that a solve may give."""

    def f(x):
        return x[0] - 0 * jnp.log(x[0]) - 0 * jnp.log(x[1]) - 20 * jnp.log1p(-x[1])

    def interval(x):
        return jaxqn.profile(f, x, bounds=(0, np.array([np.inf, 1])))

    eps = np.finfo(dtype).eps
    found = in_turn(interval)(np.outer([eps**2, 1e-12, 1e-8], [1, 1]).astype(dtype))
    assert found.success.all() and np.all(found.lower == 0)
    assert_allclose(found.upper, [[0.5, 1 - np.exp(-0.5 / 20)]] * 3, rtol=2e-3)


def test_a_profile_whose_terms_cancel():
    def interval(k):
        return jaxqn.profile(lambda m: -stats.poisson.logpmf(k, m), k)

    counts = np.geomspace(10, 3e6, 300).round().astype("float32")
    with jax.enable_x64(False):
        lower, upper, success = jax.device_get(in_turn(interval)(counts))
    widths = np.array([counts - lower, upper - counts]) / counts**0.5
    assert success[counts < 3000].all() and np.all(np.abs(widths[:, success] - 1) < 0.15)


def test_an_estimate_of_zero_by_differences():
    t = np.arange(6.0)
    _, pcov = curve_fit(lambda t, a, b: a + b * t, t, 3 * t, sigma=t**0, absolute_sigma=True)
    X = np.vander(t, 2, increasing=True)
    assert_allclose(pcov, np.linalg.inv(X.T @ X), rtol=1e-4)


@pytest.mark.parametrize("dtype", DTYPES)
def test_separated_data_have_no_sandwich(dtype):
    def terms(w, t, y):
        return jnp.logaddexp(0, w * t) - y * w * t

    t, y = np.array([-2, -1, 1, 2], dtype), np.array([[0, 0, 1, 1], [0, 1, 0, 1]], dtype)
    variance = jax.jit(lambda w, y: jaxqn.covariance(terms, w, (t, y), kind="sandwich")[0, 0])
    assert all(variance(np.array(w, dtype), y[0]) == np.inf for w in (8, 16, 23.3, 70))
    expected = np.sum((t * (1 / (1 + np.exp(-0.4196 * t)) - y[1])) ** 2)
    expected /= np.sum(t**2 / (2 + 2 * np.cosh(0.4196 * t))) ** 2
    assert_allclose(variance(np.array(0.4196, dtype), y[1]), expected, rtol=1e-3)


def test_a_band_is_right_or_infinite():
    def band(covariance, t):
        return jaxqn.propagate(lambda p: p[0] + p[1] * t, np.ones(2, "float32"), covariance)[1]

    origins = np.geomspace(10, 1e5, 60)
    t = origins[:, None] + np.linspace(-50, 50, 21)
    spread = np.sum((t[0] - t[0].mean()) ** 2)
    C = np.array(
        [[[1 / 21 + o**2 / spread, -o / spread], [-o / spread, 1 / spread]] for o in origins]
    )
    found = np.asarray(jax.vmap(band)(C.astype("float32"), t.astype("float32")))
    ratios = found / np.sqrt(1 / 21 + (t - origins[:, None]) ** 2 / spread)
    assert np.isfinite(ratios[origins < 5000]).all()
    finite = ratios[np.isfinite(ratios)]
    assert finite.min() > 0.97 and finite.max() < 1.35


def test_memory_does_not_grow_with_unknowns_times_data():
    def errors(X):
        return jaxqn.standard_errors(lambda w: jnp.logaddexp(0, X @ w).sum(), jnp.zeros(n))

    n, m = 500, 50_000
    program = jax.jit(errors).lower(jax.ShapeDtypeStruct((m, n), float)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * m * n / 2


def test_too_many_unknowns_get_no_advice_to_hold_some():
    with pytest.raises(ValueError, match=r"at most 20,000.*no remedy") as refusal:
        jaxqn.standard_errors(lambda x: x @ x, np.zeros(20_001))
    assert "dense_limit" not in str(refusal.value)


@pytest.mark.slow
def test_a_loss_that_is_not_convex_seldom_gives_too_small_an_error():
    t = np.linspace(0, 10, 30)

    def fit(y):
        return jaxqn.least_squares(lambda p: p[0] + p[1] * t - y, jnp.zeros(2), loss="cauchy")

    fits = in_turn(fit)(1 + 2 * t + 2 * np.random.default_rng(0).normal(size=(1000, t.size)))
    missed = np.any(np.abs(fits.x - np.array([1, 2])) > 3 * fits.stderr, axis=1)
    assert missed.mean() <= 0.005 < np.isfinite(fits.stderr).mean()
