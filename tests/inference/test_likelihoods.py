"""Covariances and intervals, against iminuit, statsmodels and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from iminuit import Minuit
from jax.scipy import stats
from numpy.testing import assert_allclose, assert_array_equal
from problems import only

import jaxqn

rng = np.random.default_rng(0)
T = np.linspace(-4, 4, 40)
COUNTS = rng.poisson(15 * np.exp(-(T**2) / 2) + 2)
SAMPLE, WAITS = rng.normal(5, 2, 12), rng.gamma(2.0, 3.0, 25)
OUTCOMES, CURVE = (
    rng.random(40) < 1 / (1 + np.exp(-T - 1)),
    3 * np.exp(-T / 4) + rng.normal(size=40),
)
INF = np.inf


def histogram(p):
    rates = p["height"] * jnp.exp(-(((T - p["at"]) / p["width"]) ** 2) / 2) + p["floor"]
    return jnp.sum(rates - COUNTS * jnp.log(rates))


# Each has f, the start, the bounds and what is fixed.
LIKELIHOODS = {
    "histogram": (
        histogram,
        {"at": 0.1, "floor": 1.0, "height": 10.0, "width": 1.5},
        {"floor": (0, INF), "height": (0, INF), "width": (0.1, 5)},
        ["at"],
    ),
    "normal": (
        lambda p: -stats.norm.logpdf(SAMPLE, p["mean"], p["sd"]).sum(),
        {"mean": 1.0, "sd": 1.0},
        {"sd": (0, INF)},
        [],
    ),
    "gamma": (
        lambda p: -stats.gamma.logpdf(WAITS, p["k"], scale=p["scale"]).sum(),
        {"k": 1.0, "scale": 1.0},
        {"k": (0, INF), "scale": (0, INF)},
        [],
    ),
    "logistic": (
        lambda p: jnp.logaddexp(0, (1 - 2 * OUTCOMES) * (p["a"] + p["b"] * T)).sum(),
        {"a": 0.0, "b": 0.1},
        {},
        [],
    ),
    "decay": (
        lambda p: jnp.sum((p["a"] * jnp.exp(-p["k"] * T) + p["c"] - CURVE) ** 2) / 2,
        {"a": 1.0, "c": 0.0, "k": 0.1},
        {},
        [],
    ),
}


@pytest.mark.parametrize("name", only(list(LIKELIHOODS), "histogram"))
def test_agreement_with_iminuit(name):
    f, start, bounds, fixed = LIKELIHOODS[name]
    compiled = jax.jit(f)
    minuit = Minuit(
        lambda v: compiled(dict(zip(start, v, strict=True))), list(start.values()), name=list(start)
    )
    minuit.errordef, minuit.tol, minuit.strategy = Minuit.LIKELIHOOD, 1e-4, 2
    for key in start:
        minuit.limits[key], minuit.fixed[key] = bounds.get(key, (-INF, INF)), key in fixed
    minuit.migrad().hesse().minos()

    known = {"bounds": bounds, "fixed": fixed}
    x = jaxqn.bfgs(f, start, **known).x
    covariance, found = jaxqn.covariance(f, x, **known), jaxqn.profile(f, x, **known)
    errors = np.sqrt(np.diagonal(minuit.covariance))
    assert np.all(
        np.abs(covariance - np.array(minuit.covariance)) <= 0.01 * np.outer(errors, errors)
    )
    assert_allclose(jax.tree.leaves(jaxqn.standard_errors(f, x, **known)), errors, rtol=0.01)
    for key, error in zip(start, errors, strict=True):
        ends = (0, 0) if key in fixed else (minuit.merrors[key].lower, minuit.merrors[key].upper)
        assert found.success[key] and abs(x[key] - minuit.values[key]) <= 0.01 * error
        assert_allclose([found.lower[key] - x[key], found.upper[key] - x[key]], ends, rtol=0.01)


def test_a_sandwich_agrees_with_statsmodels():
    X = sm.add_constant(np.column_stack([T, T**2]))
    theirs = sm.GLM(COUNTS, X, sm.families.Poisson()).fit(cov_type="HC0", tol=1e-14)

    def terms(w):
        return jnp.exp(X @ w) - COUNTS * (X @ w)

    assert_allclose(
        jaxqn.covariance(terms, theirs.params, kind="sandwich"), theirs.cov_params(), rtol=1e-6
    )
    with pytest.raises(ValueError, match="one term for each"):
        jaxqn.covariance(lambda w: terms(w).sum(), theirs.params, kind="sandwich")
    with pytest.raises(ValueError, match="kind must be"):
        jaxqn.covariance(terms, theirs.params, kind="robust")


SHAPES = [
    lambda x: (x[0] ** 2 + x[1] ** 2) / 2,
    lambda x: (x[0] + x[1]) ** 2 / 2,
    lambda x: x[0] ** 4 / 2 + (x[1] - x[0] ** 2) ** 2 / 2,
    lambda x: 0.4 * (1 - jnp.exp(-(x[0] ** 2))) + x[1] ** 2 / 2,
    lambda x: (x[0] ** 2 - 5 * x[0] ** 3 + 3 * x[0] ** 4 + x[1] ** 2) / 2,
    lambda x: 2 * x[0] + (1e6 * x[1]) ** 2 / 2,
    lambda x: x[0] - jnp.log1p(x[0] / 0.1) / 10 + x[1] ** 2 / 2,
]


@pytest.mark.parametrize("dtype", only(["float64", "float32"], "float32"))
def test_each_kind_of_end(dtype):
    @jax.jit
    def ends(shape, lower, sigmas):
        f = lambda x: jax.lax.switch(shape, SHAPES, x)  # noqa: E731
        return jaxqn.profile(f, np.zeros(2, dtype), sigmas=sigmas, bounds=(lower, None))

    for shape, lower, sigmas, expected in [
        (0, -INF, 2.0, ([-2, -2], [2, 2])),
        (0, -0.5, 1.0, ([-0.5, -0.5], [1, 1])),
        (1, -INF, 1.0, ([-INF, -INF], [INF, INF])),
        (2, -INF, 1.0, ([-1, -1], [1, 2**0.5])),
        (3, -INF, 1.0, ([-INF, -1], [INF, 1])),
        (5, 0.0, 1.0, ([0, 0], [0.25, 1e-6])),
        (6, -INF, 1.0, ([-0.099752, -1], [0.70907, 1])),
    ]:
        found = ends(shape, lower, sigmas)
        assert found.success.all(), shape
        assert_allclose(found[:2], expected, rtol=2e-3, err_msg=str(shape))
    assert not ends(4, -INF, 1.0).success.any()
    assert not ends(0, -INF, -1.0).success.any()


@pytest.mark.slow
def test_intervals_cover_68_per_cent():
    def f(p, waits):
        return -stats.gamma.logpdf(waits, p[0], scale=p[1]).sum()

    def ends(waits):
        x = jaxqn.bfgs(f, jnp.ones(2), waits, bounds=(0, None)).x
        return jaxqn.profile(f, x, waits, bounds=(0, None))

    truth = np.array([2.0, 3.0])
    found = jax.jit(jax.vmap(ends))(np.random.default_rng(1).gamma(*truth, (1000, 60)))
    assert found.success.all()
    assert_allclose(
        np.mean((found.lower < truth) & (truth < found.upper), axis=0), 0.683, atol=0.04
    )


def test_a_profile_refuses_a_derivative_and_a_bad_level():
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda a: jaxqn.profile(lambda x: a * x**2, 0.0).upper), 1.0)
    with pytest.raises(ValueError, match="sigmas"):
        jaxqn.profile(jnp.square, 0.0, sigmas=0)


def test_fixed_resting_and_open_entries_of_a_covariance():
    def f(x):
        return 2 * x[0] ** 2 + x[1] ** 2 + x[2] + 0 * x[3]

    held = np.array([False, True, False, False])
    C = jaxqn.covariance(f, np.zeros(4), fixed=held, bounds=([-9, -9, 0, -9], None))
    assert_array_equal(np.diagonal(C), [0.25, 0, np.nan, INF])
    values, errors = jaxqn.propagate(lambda x: {"each": 3 * x, "two": x[0] + x[1]}, np.ones(4), C)
    assert_allclose(errors["each"], [1.5, 0, np.nan, INF])
    assert values["two"] == 2 and errors["two"] == pytest.approx(0.5)


@pytest.mark.parametrize(("first", "dtype"), [(1990.0, "float32"), (2460000.0, "float64")])
def test_an_entry_that_leans_on_a_flat_axis_has_no_error_that_is_too_small(first, dtype):
    t = np.arange(30.0)
    raw, centred = (
        np.column_stack([s**0, s, s**2, np.cos(t / 5 - 3)]) for s in (first + t, t - 15)
    )
    errors = jaxqn.standard_errors(
        lambda b: jnp.sum((raw.astype(dtype) @ b) ** 2) / 2, np.zeros(4, dtype)
    )
    assert errors[3] >= 0.95 * np.linalg.inv(centred.T @ centred)[3, 3] ** 0.5


def test_a_band_is_that_of_statsmodels():
    theirs, grid = sm.OLS(CURVE, sm.add_constant(T)).fit(), np.linspace(-9, 9, 5)
    band = jax.jit(lambda x, C: jaxqn.propagate(lambda p: p[0] + p[1] * grid, x, C))
    expected = theirs.get_prediction(sm.add_constant(grid))
    assert_allclose(band(theirs.params, theirs.cov_params()), [expected.predicted, expected.se])
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        jaxqn.propagate(jnp.sum, theirs.params, theirs.bse)
