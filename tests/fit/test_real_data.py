"""Fits of data as people bring them, and those that rounding could pass off as solved."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import in_turn, only, slow
from test_least_squares import NOISE, T, Y, by_scipy, decay, each_dtype

import jaxqn
from bench import families


@each_dtype
@pytest.mark.parametrize("degree", only([3, 7], 3))
def test_no_error_of_a_raw_polynomial_is_too_small_and_no_cost_too_large(degree, dtype):
    of_fit, of_likelihood, cost = families.polynomial_errors(dtype, degree, 150)
    assert of_fit.min() > 0.7 and of_likelihood.min() > 0.7 and cost.max() < 3
    assert np.isfinite(of_fit).mean() > 0.2 and np.isfinite(of_likelihood).mean() > 0.1


def test_a_start_whose_model_is_huge():
    t = np.linspace(50, 60, 30, dtype="float32")
    y = np.sin(t) + 0.1 * NOISE.astype("float32")
    fit = jaxqn.least_squares(lambda p: jnp.polyval(p, t) - y, np.ones(8, "float32"))
    assert not fit.success or fit.fun < y @ y / 2
    assert np.isinf(fit.stderr).any()


def test_equations_of_unlike_size():
    def equilibrium(x):
        H, OH, A, HA = x
        return jnp.stack([H * OH / 1e-14 - 1, H * A - 1.8e-5 * HA, H - OH - A, A + HA - 0.1])

    starts = [[1e-7, 1e-7, a, 0.1 - a] for a in (0, 1e-7, 1e-3, 0.05)]
    starts += [
        [1e-3] * 4,
        [1.0] * 4,
        [1e-3, 1e-11, 1e-3, 0.1],
        [1.3327e-3, 7.5e-12, 1.3327e-3, 0.0987],
    ]
    solve = in_turn(lambda x0: jaxqn.least_squares(equilibrium, x0, bounds=(0, None)))
    fits = solve(np.array(starts, "float32"))
    assert np.all((np.abs(fits.x[:, 0] / 1.3327e-3 - 1) < 0.05) | ~fits.success)
    assert fits.success[-1]


@pytest.mark.slow
@each_dtype
def test_a_minimum_of_equations_that_have_no_root(dtype):
    fit = jaxqn.least_squares(lambda x: jnp.stack([x[0] ** 2 + 1, x.sum() - 3]), np.ones(2, dtype))
    assert fit.success and fit.fun == pytest.approx(0.5)


TOO_WARY = pytest.mark.xfail(
    strict=True, reason="With f_scale at the noise, 50 points leave a third of the errors infinite."
)


@pytest.mark.parametrize(
    "loss",
    [
        *only(families.LOSSES[:3], "huber"),
        pytest.param("arctan", marks=[pytest.mark.slow, TOO_WARY]),
    ],
)
def test_robust_errors_hold_when_f_scale_is_below_the_noise(loss):
    covered, finite = families.robust_coverage(loss, "float32", 50, 300)
    assert covered.min() >= 0.88 and covered[-1] < 0.98 and finite[-2:].min() > 0.9
    assert loss not in ("huber", "soft_l1") or finite.min() > 0.9


@pytest.mark.parametrize(("loss", "jitter"), [("soft_l1", 0), slow("linear", 2e-7)])
def test_a_linear_model_is_known_by_its_jacobian_to_within_rounding(loss, jitter):
    years = np.arange(2000, 2020, dtype="float32")
    level = 370 + 2.1 * (years - 2000) + np.sin(years)

    @jax.custom_jvp
    def model(p):
        return jnp.polyval(p, years)

    @model.defjvp
    def _(p, dp):
        return model(*p), jnp.polyval(*dp, years) * (1 + jitter * jnp.sin(1e3 * p[0].sum() + years))

    fit = jaxqn.least_squares(lambda p: model(p) - level, np.zeros(5, "float32"), loss=loss)
    assert fit.success and np.abs(fit.residual).max() < 1.5


MODELS = [
    lambda xp, t, a, scale, power, c: a * xp.exp(-((t / scale) ** power)) + c,
    lambda xp, t, a, half, power, c: a / (1 + (half / t) ** power) + c,
    lambda xp, t, a, middle, rate, c: a / (1 + xp.exp(rate * (t**6 - middle))) + c,
]


def test_a_finite_model_whose_automatic_derivative_is_nan():
    def residual(p, index, y):
        return jax.lax.switch(index, [lambda m=m: m(jnp, T, *p) for m in MODELS]) - y

    solve, x0 = (
        jax.jit(lambda *case: jaxqn.least_squares(residual, x0, case)),
        np.array([1, 1, 0.8, 0]),
    )
    for index, model in enumerate(MODELS):
        with np.errstate(all="ignore"):
            y = model(np, T, 2, 1.5, 0.7, 0.3) + 0.02 * NOISE
            popt, pcov = scipy.optimize.curve_fit(lambda *a, m=model: m(np, *a), T, y, x0)
        assert np.isnan(jax.jacfwd(lambda p, m=model: m(jnp, T, *p))(x0)).any()
        fit = solve(index, y)
        assert fit.success
        np.testing.assert_allclose(fit.x, popt, rtol=1e-4)
        np.testing.assert_allclose(fit.covariance, pcov, rtol=1e-2)


@pytest.mark.parametrize("loss", only(["linear", "huber"], "linear"))
def test_masked_rows_count_nowhere(loss):
    keeps = np.random.default_rng(0).random((3, T.size)) > [[0], [0.3], [0.6]]

    def fit(y, keep):
        def residual(p):
            r = decay(p, y)
            return {"early": r[:10], "late": r[10:].reshape(-1, 1)}

        mask = {"early": keep[:10], "late": keep[10:]}
        return jaxqn.least_squares(residual, jnp.ones(3), mask=mask, loss=loss, f_scale=0.05)

    fits = pickle.loads(pickle.dumps(jax.vmap(fit)(np.where(keeps, Y, np.nan), keeps)))
    assert fits.success.all() and list(fits.dof) == list(keeps.sum(axis=1) - 3)
    y, t = Y[keeps[2]], T[keeps[2]]
    best = by_scipy(lambda p: decay(p, y, t), np.ones(3), loss=loss, f_scale=0.05)
    np.testing.assert_allclose(fits.x[2], best.x, rtol=1e-5)
    if loss == "linear":
        variances = np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (y.size - 3)
    else:
        variances = jaxqn.least_squares(decay, best.x, (y, t), loss=loss, f_scale=0.05).stderr ** 2
    np.testing.assert_allclose(fits.stderr[2] ** 2, variances, rtol=1e-4)


@pytest.mark.parametrize("mask", [np.ones(5, bool), np.ones(T.size), {"a": True}])
def test_a_mask_that_does_not_fit_is_refused(mask):
    with pytest.raises(ValueError, match="mask must hold booleans"):
        jaxqn.least_squares(decay, jnp.ones(3), mask=mask)


def test_format_1_had_no_fit():
    with pytest.raises(ValueError, match="no Fit"):
        jaxqn.storage.template(jax.eval_shape(lambda: jaxqn.least_squares(decay, jnp.ones(3))), 1)
