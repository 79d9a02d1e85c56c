"""`curve_fit` gives what SciPy's does."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from problems import slow

from jaxqn.scipy import curve_fit

T = np.arange(12)
Y = np.array([101, 74, 56, 40, 33, 22, 19, 13, 12, 8, 8, 5])
SIGMA = np.sqrt(Y)
CORRELATED = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(T[:, None] - T)


def decay(t, amount, rate, floor):
    return amount * jnp.exp(-rate * t) + floor


def assert_as_scipy(f, x, y, **options):
    popt, pcov = curve_fit(f, x, y, **options)
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-14)
    expected = scipy.optimize.curve_fit(jax.jit(f), x, y, **{"p0": [90, 1, 1]} | options, **tight)
    np.testing.assert_allclose(popt, expected[0], rtol=1e-5)
    np.testing.assert_allclose(pcov, expected[1], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        slow({}),
        slow({"sigma": SIGMA.tolist()}),
        slow({"sigma": pd.Series(SIGMA), "absolute_sigma": True}),
        slow({"sigma": 2, "absolute_sigma": True, "p0": (50, 1, 0), "method": "lm", "maxfev": 999}),
        {"sigma": CORRELATED},
        slow({"bounds": (0, [95, 2, 50])}),
        slow({"bounds": scipy.optimize.Bounds([0, 0, 0], np.inf), "x_scale": "jac"}),
    ],
    ids=lambda options: "-".join(options),
)
def test_options(options):
    assert_as_scipy(decay, T, Y, **options)


def test_kinds_of_data():
    table = pd.DataFrame({"t": T, "y": Y}, index=T + 100).astype({"y": "Int64"})
    for x, y in [(table.t, table.y), (T.tolist(), tuple(Y)), (range(12), jnp.asarray(Y))]:
        np.testing.assert_allclose(curve_fit(decay, x, y)[0], curve_fit(decay, T, Y)[0])
    assert_as_scipy(lambda x, a, b, c: a * x[0] + b * x[1] + c, (T, T**2), Y)
    assert_as_scipy(decay, T, np.where(T == 4, np.nan, Y), sigma=CORRELATED, nan_policy="omit")


@pytest.mark.slow
def test_under_jit_and_vmap_a_failure_is_nan_and_alone():
    curves = np.stack([Y, np.where(T == 4, np.nan, Y), 2 * Y])

    def fit(y):
        return curve_fit(decay, T, y, [y[0], 1, 0], jnp.sqrt(y), True, bounds=(0, [9 * y[0], 9, 9]))

    popt, pcov = jax.jit(jax.vmap(fit))(curves)
    expected = scipy.optimize.curve_fit(jax.jit(decay), T, Y, [90, 1, 1], SIGMA, True)
    assert np.isnan(popt[1]).all() and np.isnan(pcov[1]).all()
    np.testing.assert_allclose(popt[::2], expected[0] * [[1, 1, 1], [2, 1, 2]], rtol=1e-4)
    np.testing.assert_allclose(pcov[0], expected[1], rtol=1e-4)


def test_full_output_and_an_open_parameter():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="could not be estimated"):
        popt, pcov, info, message, ier = curve_fit(lambda t, a, b: a + b, T, Y, full_output=True)
    assert popt.sum() == pytest.approx(Y.mean()) and np.all(pcov == np.inf)
    assert ier == 1 and isinstance(message, str) and info["nfev"] > 1
    np.testing.assert_allclose(info["fvec"], Y.mean() - Y)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"maxfev": 2}, RuntimeError, "Optimal parameters not found: MAX_EVALUATIONS"),
        ({"ydata": Y * np.nan}, ValueError, "ydata must not contain"),
        ({"ydata": []}, ValueError, "ydata must hold numbers"),
        ({"ydata": Y[:5]}, ValueError, "ydata has"),
        ({"xdata": T.astype("datetime64[D]")}, TypeError, "dates"),
        ({"sigma": SIGMA[:5]}, ValueError, "incorrect shape"),
        ({"sigma": -CORRELATED}, ValueError, "positive definite"),
        ({"f": lambda t, *p: p[0]}, ValueError, "Pass p0"),
        ({"f": lambda t, a: t.missing}, AttributeError, "missing"),
        ({"sigma": SIGMA * (T > 0)}, ValueError, "sigma must not hold zeros"),
        ({"f": lambda t, a: a * t.reshape(2, 6), "ydata": Y.reshape(6, 2)}, ValueError, "shape"),
        ({"f": lambda t, a, b: a * t + b, "bounds": [(0, 10), (0, 99)]}, ValueError, "pair"),
        ({"ydata": Y * np.nan, "check_finite": False}, RuntimeError, "NaN in the data"),
        ({"bounds": (1, 0)}, ValueError, "lower <= upper"),
        ({"args": (1,)}, TypeError, "no option 'args'"),
    ],
)
def test_bad_input(change, error, words):
    with pytest.raises(error, match=words):
        curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | change)


def test_a_data_frame_arrives_as_its_columns():
    frame = pd.DataFrame({"u": [0, 1, 2, 3], "v": [1.0, 0, 0, 2]})
    popt, _ = curve_fit(lambda d, a, b: a * d["u"] + b * d["v"], frame, 2 * frame.u - frame.v)
    np.testing.assert_allclose(popt, [2, -1])
