"""Units and origins that no guess could find: of the unknowns, and of the noise in f."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from problems import (
    DTYPES,
    METHODS,
    UNLIKE_UNITS,
    in_turn,
    only,
    rosenbrock,
    slow,
    stacked,
    with_each,
)
from scipy.optimize import minimize as scipy_minimize
from sklearn.linear_model import LogisticRegression

import jaxqn
from jaxqn import Status

MAIN = ["bfgs", "lbfgs"]


@pytest.mark.parametrize(
    ("method", "dtype"),
    [(m, d) for m in MAIN for d in DTYPES]
    + [slow(m, "float64") for m in METHODS[2:]]
    + [slow("sr1", "float32")],
)
def test_no_unknown_is_frozen(method, dtype):
    functions, cases = stacked(UNLIKE_UNITS, dtype)
    solve = with_each(functions, method=method)
    for name, index, x0, is_right in cases:
        result = solve(index, x0)
        crawls = method == "steepest_descent" and name == "uncentred"
        assert is_right(result.x) if result.success else crawls, (name, x0, result)


@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_an_unmet_gtol_is_not_blamed_on_the_precision(dtype):
    functions, cases = stacked(UNLIKE_UNITS, dtype)
    solve = with_each(functions, gtol=0)
    for name, index, x0, is_right in cases:
        result = solve(index, x0)
        assert result.success and is_right(result.x), (name, x0, result)


@pytest.mark.parametrize("method", only(MAIN, "bfgs"))
def test_small_data_and_slow_decays_from_ones(method):
    t = np.linspace(0, 1, 50, dtype="float32")
    models = [
        lambda p, span: p[0] * jnp.exp(-p[1] * span * t) + p[2],
        lambda p, span: p[0] * jnp.exp(-span * t / p[1]) + p[2],
        lambda p, span: p[0] * span * t / (p[1] + span * t),
    ]

    @jax.jit
    def fit(index, span, truth):
        y = jax.lax.switch(index, models, truth, span) * (1 + 0.002 * jnp.sin(185 * t))

        def f(p):
            return jnp.mean((jax.lax.switch(index, models, p, span) - y) ** 2)

        return jaxqn.minimize(f, jnp.ones(3, "float32"), method=method), f(truth)

    cases = [(0, 5, [5 * size, 0.7, size]) for size in (1e-8, 1e-9, 1e-12)]
    cases += [(1, span, [50, span / 4, 10]) for span in (3e3, 3e4)]
    cases += [(2, 1e-4, [rate, 2e-5, 1]) for rate in (3e-7, 1e-6)]
    for index, span, truth in cases:
        result, at_truth = fit(index, np.float32(span), np.float32(truth))
        assert result.success and result.fun < 1.1 * at_truth, (truth, result)
    # Rounding can make the amplitude seem flat too, and moving it would hide the plateau's end.
    for span in np.linspace(2900, 3100, 20, dtype="float32"):
        result, at_truth = fit(1, span, np.float32([50, span / 4, 10]))
        assert result.success and result.fun < 1.1 * at_truth, span


@pytest.mark.slow
def test_a_plateau_is_no_success_at_the_start_or_on_a_small_budget():
    t = np.linspace(1, 10, 50, dtype="float32")
    y = (200 * (1 - np.exp(-t / 2)) + np.random.default_rng(0).normal(size=(20, 50))).astype(
        t.dtype
    )

    @in_turn
    def fit(y, a, maxiter):
        start = jnp.array([a, 30], t.dtype)
        return jaxqn.bfgs(
            lambda p: jnp.sum((p[0] * (1 - jnp.exp(-p[1] * t)) - y) ** 2), start, maxiter=maxiter
        )

    result = fit(y, y.mean(axis=1), np.full(20, 1000))
    assert result.success.all() and np.all(result.fun < 100)
    for maxiter in range(1, 8):
        result = fit(y, np.full(20, 100, t.dtype), np.full(20, maxiter))
        assert np.all(~result.success | (result.fun < 100))


def exponential_rise(a, b):
    t = jnp.array([1, 2, 3, 5, 7, 10], a.dtype)
    return a * (1 - jnp.exp(-b * t))


@pytest.mark.parametrize("method", MAIN)
@pytest.mark.parametrize("dtype", DTYPES)
def test_plateaus_and_infima_at_infinity(method, dtype):
    y = exponential_rise(np.asarray(200, dtype), 0.5)
    solve = with_each(
        [
            lambda p: jnp.sum((exponential_rise(*p) - y) ** 2),
            lambda p: jnp.sum(jax.nn.softplus(-p[0] * np.array([1, 2, 3], dtype))),
            lambda p: 1e4 + rosenbrock(p),
        ],
        method=method,
    )
    for x0 in np.array([[a, b] for a in (0.1, 1, 20, 50) for b in (0.1, 1, 3)], dtype):
        result = solve(0, x0)
        assert result.success, (x0, result)
        np.testing.assert_allclose(result.x, [200, 0.5], rtol=1e-3)
    result = solve(1, np.array([0, 7], dtype))
    assert result.status == jaxqn.Status.UNDETERMINED and result.nfev < 200 and result.x[1] == 7
    result = solve(2, np.array([-1.2, 1], dtype))
    assert result.success and np.abs(result.x - 1).max() < 0.02


ENDS_SOONER = pytest.mark.xfail(
    strict=True, reason="In float32, the solve is UNDETERMINED once f has fallen to ε², or 1e-14."
)


@pytest.mark.parametrize("method", MAIN)
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=ENDS_SOONER)])
def test_an_infimum_of_zero_is_followed_far(method, dtype):
    def f(p):
        return jnp.sum(jax.nn.softplus(-p[0] * np.array([1, 2, 3], dtype)))

    assert with_each([f], method=method)(0, np.array([0, 7], dtype)).fun < 1e-20


@pytest.mark.parametrize("method", only(MAIN, "bfgs"))
@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_a_far_peak_and_a_separated_group(method, dtype):
    rng = np.random.default_rng(0)
    offsets, noise = np.linspace(-5, 5, 60), 0.03 * rng.normal(size=60)
    z, group = rng.normal(size=(200, 2)), np.arange(200) < 30
    labels = (rng.random(200) < 1 / (1 + np.exp(-z @ [1, -0.5]))) | group

    def peak(p, t, y):
        return jnp.sum((p[0] * jnp.exp(-((t - p[1]) ** 2) / (2 * p[2] ** 2)) + p[3] - y) ** 2)

    def logistic(b, X):
        return jnp.sum(jnp.logaddexp(0, X @ b) - labels * (X @ b))

    @jax.jit
    def solve(x0, t, y, X):
        def f(p):
            return jax.lax.cond(X.any(), lambda: logistic(p, X), lambda: peak(p, t, y))

        return jaxqn.minimize(f, x0, method=method)

    starts, costs = rng.uniform([2, -0.5, 0.6, 0], [4, 0.5, 1.3, 1], (20, 4)), []
    for centre in (0, 2_459_000 if dtype == "float64" else 6563):
        t = (centre + offsets).astype(dtype)
        y = (3 * np.exp(-((t.astype(float) - centre) ** 2) / 1.28) + 0.5 + noise).astype(dtype)
        shift = np.array([0, centre, 0, 0])
        fits = [solve((x0 + shift).astype(dtype), t, y, np.zeros((200, 4), dtype)) for x0 in starts]
        assert all(fit.success for fit in fits)
        np.testing.assert_allclose([f.x - shift for f in fits], [[3, 0, 0.8, 0.5]] * 20, atol=0.03)
        costs.append(np.mean([fit.nfev for fit in fits]))
    assert costs[1] < 1.5 * costs[0]

    peer = LogisticRegression(C=1e12, tol=1e-12).fit(z[~group], labels[~group])
    for dummy in (group, ~group):
        fit = solve(np.zeros(4, dtype), t, y, np.c_[np.ones(200), z, dummy].astype(dtype))
        assert fit.status == jaxqn.Status.UNDETERMINED and fit.nfev < 200
        np.testing.assert_allclose(fit.x[1:3], peer.coef_[0], atol=2e-3)


@pytest.mark.parametrize("method", only(MAIN, "bfgs"))
def test_an_f_that_is_noisier_than_its_dtype(method):
    rng = np.random.default_rng(0)
    X, t = rng.normal(size=(50, 3)), np.linspace(0, 5, 30)
    y, wave = X @ [1, 2, 3] + rng.normal(size=50), np.sin(t) + 1e-3 * rng.normal(size=30)

    def cast(b, y):
        X32, y32, b32 = (jnp.asarray(a, "float32") for a in (X, y, b))
        return jnp.mean((X32 @ b32 - y32) ** 2).astype(float)

    def process(p):
        size, length, noise = jnp.exp(2 * p)
        K = size * jnp.exp(-((t[:, None] - t) ** 2) / (2 * length)) + noise * np.eye(30)
        L = jnp.linalg.cholesky(K)
        whitened = jax.scipy.linalg.solve_triangular(L, wave, lower=True)
        return whitened @ whitened / 2 + jnp.log(jnp.diag(L)).sum()

    def orbit(p, tol):
        def rate(v, _, p):
            return jnp.array([v[0] * (p[0] - p[1] * v[1]), v[1] * (p[2] * v[0] - 0.8)])

        return odeint(rate, jnp.array([2.0, 1.0]), 2 * t, p, rtol=tol, atol=tol, mxstep=999)

    rates, centre = np.array([1, 0.5, 0.3]), np.array([0, 0, -2.0])
    seen = orbit(rates, 1e-8) + 0.01 * rng.normal(size=(30, 2))
    peer = scipy_minimize(jax.jit(process), centre, method="Nelder-Mead", options={"xatol": 1e-5})
    cases = [
        (lambda b: cast(b, y), np.ones(3), np.linalg.lstsq(X, y)[0], 1e-4),
        (lambda b: cast(b, X @ [1, 2, 3]), np.ones(3), [1, 2, 3], 1e-4),
        (process, centre, peer.x, 1e-2),
        (lambda p: jnp.sum((orbit(p, 1e-4) - seen) ** 2), rates, rates, 1e-2),
    ]
    solve = with_each([case[0] for case in cases], method=method)
    for index, (_, start, answer, tolerance) in enumerate(cases):
        for move in rng.uniform(-0.05, 0.05, (4, 3)):
            result = solve(index, start + move)
            assert result.success, (index, result)
            np.testing.assert_allclose(result.x, answer, atol=tolerance)


@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_lbfgs_learns_more_units_than_it_has_pairs(dtype):
    k = np.logspace(0, 4, 15, dtype=dtype)
    result = jaxqn.lbfgs(lambda x: 1 + jnp.sum((k * x - 1) ** 2), np.zeros(15, dtype))
    assert result.success and result.nfev < 200
    np.testing.assert_allclose(k * result.x, 1, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_check_settles_among_thousands_of_coupled_unknowns(dtype):
    rng = np.random.default_rng(0)
    target, weights = rng.uniform(0.1, 3, (2, 5000)).astype(dtype)

    def solve(floor):
        def f(x):
            return floor + weights @ (x - target) ** 2 + 30 * jnp.sum(jnp.diff(x - target) ** 2)

        return jaxqn.lbfgs(f, 0 * target)

    result = in_turn(solve)(np.array([0, 1e3], dtype))
    assert result.success.all() and result.nfev.max() < 400
    np.testing.assert_allclose(result.x, [target] * 2, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        slow({"method": "bfgs"}),
        {"method": "lbfgs", "bounds": (-50, None)},
        slow({"method": "newton", "line_search": jaxqn.line_search.backtracking()}),
    ],
)
def test_max_step_caps_every_trial(options):
    events = []

    def f(x):
        jax.debug.callback(lambda x: events.append(("trial", x)), x, ordered=True)
        return 1 + rosenbrock(x / 10)

    def note(state):
        jax.debug.callback(lambda x: events.append(("step", x)), state.x, ordered=True)

    x = np.array([-12.0, 10.0])
    solve = jax.jit(lambda cap: jaxqn.minimize(f, x, max_step=cap, callback=note, **options))
    result, moves = jax.block_until_ready(solve(0.25)), []
    jax.effects_barrier()
    for kind, point in events:
        moves.append(np.abs(point - x).max())
        x = point if kind == "step" else x
    assert result.success and max(moves) == pytest.approx(0.25, rel=1e-12)
    np.testing.assert_allclose(result.x, 10, rtol=1e-6)
    assert solve(-1.0).status == Status.INVALID_INPUT
    with pytest.raises(ValueError, match="max_step must be positive"):
        jaxqn.minimize(f, x, max_step=0, **options)
