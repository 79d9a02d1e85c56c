"""Standard errors, of a fit and of a likelihood."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from problems import in_turn, only
from test_least_squares import NOISE, T, Y, by_scipy, decay, each_dtype

import jaxqn

LINE = 2 * T + 1 + 0.1 * NOISE


@pytest.mark.parametrize("n", only([3, 12, 40], 3))
def test_a_linear_fit_has_the_textbook_covariance(n):
    rng = np.random.default_rng(n)
    A, y = rng.standard_normal((60, n)) * 10.0 ** rng.uniform(-6, 6, n), rng.standard_normal(60)
    fit = jaxqn.least_squares(lambda x: A @ x - y, np.zeros(n))
    units = np.abs(A).max(axis=0)
    expected, squares = sm.OLS(y, A / units).fit(), np.outer(units, units)
    assert fit.success and fit.nfev <= 4
    np.testing.assert_allclose(fit.x * units, expected.params)
    np.testing.assert_allclose(fit.stderr * units, expected.bse)
    np.testing.assert_allclose(fit.covariance * squares, expected.cov_params())
    np.testing.assert_allclose(fit.hess_inv * squares, expected.normalized_cov_params)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["linear", "huber", "cauchy"])
def test_the_errors_cover_the_truth_two_times_in_three(loss):
    rng, truth, t = np.random.default_rng(1), np.array([3, 1.3, 0.5]), np.linspace(0, 4, 200)
    noise = rng.standard_normal((2000, 200)) if loss == "linear" else rng.standard_t(1, (2000, 200))

    def fit(y):
        return jaxqn.least_squares(decay, jnp.ones(3), (y, t), loss=loss, f_scale=0.02)

    fits = jax.jit(jax.vmap(fit))(decay(truth, 0, t) + 0.02 * noise)
    assert fits.success.all()
    np.testing.assert_allclose(np.mean(abs(fits.x - truth) < fits.stderr, axis=0), 0.68, atol=0.04)


@functools.cache
def redundant_fits(dtype):
    """Only a product and a sum are determined, and one entry is unused."""
    t, y = T.astype(dtype), (LINE + T**2).astype(dtype)

    def residual(p):
        return p[0] * p[1] * t + p[2] + 3 * p[3] + p[5] * t**2 - y

    starts = np.random.default_rng(0).uniform(0.5, 3, (500, 6)).astype(dtype)
    fits = in_turn(lambda p: jaxqn.least_squares(residual, p))(starts)
    plain = sm.OLS(y.astype(float), np.vander(T, 3)).fit()

    def likelihood(p):
        return jnp.sum(residual(p) ** 2) / (2 * float(plain.scale))

    return fits, in_turn(lambda p: jaxqn.standard_errors(likelihood, p))(fits.x), plain


@each_dtype
def test_what_the_data_leave_open_has_an_infinite_error(dtype):
    fits, errors, plain = redundant_fits(dtype)
    assert fits.success.all() and np.all(fits.stderr[:, :5] == np.inf)
    np.testing.assert_allclose(fits.stderr[:, 5], plain.bse[0] * np.sqrt(27 / 24), rtol=1e-3)
    assert np.all(errors[:, :5] == np.inf)
    finite = np.isfinite(errors[:, 5])
    assert finite.mean() > 0.95 and (dtype == "float32" or finite[:20].all())
    np.testing.assert_allclose(errors[finite, 5], plain.bse[0], rtol=1e-2)


@pytest.mark.xfail(
    strict=True,
    reason="At 2% of these minima, rounding turns a flat axis towards the determined entry.",
)
def test_a_likelihood_has_a_finite_error_for_what_is_not_left_open():
    _, errors, plain = redundant_fits("float32")
    np.testing.assert_allclose(errors[:, 5], plain.bse[0], rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("m", [2, 3])
def test_with_no_more_data_than_unknowns_the_fit_runs_and_the_errors_are_infinite(m):
    fit = jaxqn.least_squares(decay, jnp.ones(3), (Y[::8][:m], T[::8][:m]))
    assert fit.success and fit.fun < 1e-28
    assert np.all(fit.stderr == np.inf) and np.all(fit.covariance == np.inf)


@pytest.mark.slow
def test_an_entry_with_equal_bounds_is_no_unknown_and_one_that_rests_keeps_its_error():
    def fit(lower, upper):
        return jaxqn.least_squares(lambda p: p[0] + p[1] * T - LINE, [0, 0], bounds=(lower, upper))

    held, resting = fit([0.5, -9], [0.5, 9]), fit([-9, -9], [0.5, 9])
    through = sm.OLS(LINE - 0.5, T).fit()
    np.testing.assert_allclose([held.x, resting.x], [[0.5, through.params[0]]] * 2)
    np.testing.assert_allclose(held.stderr, [0, through.bse[0]])
    whole = sm.OLS(LINE, sm.add_constant(T)).fit()
    np.testing.assert_allclose(resting.stderr, whole.bse * np.sqrt(through.ssr / whole.ssr))


@each_dtype
def test_a_likelihood_agrees_with_statsmodels(dtype):
    data = sm.datasets.spector.load()
    expected = sm.Logit(data.endog, sm.add_constant(data.exog)).fit(disp=False)
    X, y = data.exog.to_numpy(dtype), data.endog.to_numpy(dtype)

    def f(p, X):
        logits = X @ p["w"] + p["b"]
        return jnp.sum(jax.nn.softplus(logits) - y * logits)

    b, *w = expected.params
    errors = jaxqn.standard_errors(f, {"b": np.array(b, dtype), "w": np.array(w, dtype)}, (X,))
    np.testing.assert_allclose([errors["b"], *errors["w"]], expected.bse, rtol=1e-3)


def test_a_likelihood_holds_an_entry_on_its_bound_and_has_no_error_at_a_saddle():
    def f(x, c):
        return 2 * x[0] ** 2 + x[0] * x[1] + c * x[1] ** 2 + x[1]

    errors = jaxqn.standard_errors(f, [0.0, 0.0], (1.0,), bounds=([-1, 0], None))
    np.testing.assert_allclose(errors, [0.5, np.nan])
    assert np.all(jaxqn.standard_errors(f, [0.0, 0.0], (-1.0,)) == np.inf)
    assert np.isnan(jaxqn.standard_errors(f, [0.0, 0.0], (np.nan,))).all()


@pytest.mark.slow
@each_dtype
def test_a_redundant_dummy_is_found_in_many_rows(dtype):
    rng, groups = np.random.default_rng(0), np.arange(50_000) % 3
    A = np.c_[np.ones(groups.size), np.eye(3)[groups], rng.standard_normal(groups.size)]
    y = groups + rng.standard_normal(groups.size)
    data = A.astype(dtype), y.astype(dtype)
    fit = jaxqn.least_squares(lambda p, A, y: A @ p - y, np.zeros(5, dtype), data)
    assert fit.success and np.all(fit.stderr[:4] == np.inf)
    assert fit.stderr[4] == pytest.approx(sm.OLS(y, A[:, 1:]).fit().bse[3], rel=1e-3)


def test_a_likelihood_of_many_rows_against_years_in_float32():
    data = sm.datasets.fair.load_pandas().data
    X, y = sm.add_constant(1974 - data.age.to_numpy()), (data.affairs > 0).to_numpy(float)
    expected = sm.Logit(y, X).fit(disp=False)

    def f(p, X, y):
        return jnp.sum(jax.nn.softplus(X @ p) - y * (X @ p))

    best, *args = (array.astype("float32") for array in (expected.params, X, y))
    np.testing.assert_allclose(jaxqn.standard_errors(f, best, tuple(args)), expected.bse, rtol=0.02)


def test_errors_do_not_depend_on_an_estimate_being_near_zero():
    t, noise = 1e5 + T, sm.OLS(NOISE, sm.add_constant(T)).fit()
    expected = noise.bse[1] / np.sqrt(noise.scale)

    def f(p, y):
        return jnp.sum((p[0] + p[1] * t - y) ** 2) / 2

    for slope in (0, 1e-17, 1e-12, 1):
        errors = jaxqn.standard_errors(f, [3.0, slope], (3 + slope * t + noise.resid,))
        np.testing.assert_allclose(errors, [1e5 * expected, expected], rtol=1e-3)


def by_callback(p):
    def on_host(p):
        p = np.asarray(p)
        e = np.exp(-p[1] * T)
        r = p[0] * e + p[2] - Y
        return r @ r / 2, np.stack([e, -p[0] * T * e, T**0]) @ r

    return jax.pure_callback(on_host, (p[0], p), p, vmap_method="sequential")


def by_loop(p):
    factor = jax.lax.while_loop(lambda c: c[1] < p[0], lambda c: (c[0], c[1] + 1), (p[1], 0.0))[0]
    return jnp.sum(decay([p[0], factor, p[2]]) ** 2) / 2


def by_diffrax(p):
    import diffrax

    control = diffrax.PIDController(1e-8, 1e-8)
    term, saved = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=T)
    solution = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 4, 0.1, p[0], p[1], saveat=saved, stepsize_controller=control
    )
    return jnp.sum((solution.ys + p[2] - Y) ** 2) / 2


@pytest.mark.parametrize("f", only([by_callback, by_loop, by_diffrax], by_callback, by_loop))
def test_a_likelihood_with_no_second_derivative(f):
    best = by_scipy(decay, np.ones(3)).x
    expected = np.diag(np.linalg.inv(jax.hessian(lambda p: jnp.sum(decay(p) ** 2) / 2)(best)))
    errors = jaxqn.standard_errors(f, best, value_and_grad=f is by_callback)
    np.testing.assert_allclose(errors**2, expected, rtol=1e-4)
