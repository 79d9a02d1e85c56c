"""Roots within bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.stats import norm
from problems import DTYPES, in_turn, only

import jaxqn


def test_only_a_root_inside_is_found_and_nothing_outside_is_evaluated():
    def solve(x0, lower, upper):
        def g(x):
            outside = jnp.any((x < lower) | (x > upper))
            jax.debug.callback(strays.append, outside)
            return jnp.array([x @ x - 4, x[0] * x[1] - 1])

        return jaxqn.root(g, x0, bounds=(lower, upper))

    strays, rng = [], np.random.default_rng(0)
    root = np.sqrt(2 + np.array([1, -1]) * 3**0.5)
    lower, upper = root - rng.uniform(0, 1, (40, 2)), root + rng.uniform(0, 5, (40, 2))
    lower[0], lower[1:4, 0] = root * (1 - 1e-15), 2.1
    upper = np.maximum(upper, lower + 0.1)
    results = in_turn(solve)(rng.uniform(lower - 1, upper + 1), lower, upper)
    assert np.all(results.success == (lower[:, 0] < 2)) and strays and not any(strays)
    assert np.all((results.x >= lower) & (results.x <= upper))
    assert np.abs(results.fun[results.success]).max() < 1e-13


@pytest.mark.slow
def test_derivatives_with_a_bound_and_a_fixed_entry():
    def solution(a):
        def g(p):
            return jnp.array([jnp.log(p["x"]) - p["a"], 0 * p["a"]])

        return jaxqn.root(g, {"x": 50.0, "a": a}, bounds={"x": (0, None)}, fixed=["a"]).x["x"]

    assert jax.value_and_grad(solution)(-3.0) == pytest.approx((np.exp(-3), np.exp(-3)))


def call_price(volatility, strike, years):
    spread = volatility * jnp.sqrt(years)
    d = (jnp.log(100 / strike) + 0.03 * years) / spread + spread / 2
    return 100 * norm.cdf(d) - strike * jnp.exp(-0.03 * years) * norm.cdf(d - spread)


@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_implied_volatilities_from_a_start_with_no_slope(dtype):
    rng = np.random.default_rng(0)
    strikes, years = rng.uniform(50, 180, 300), 10 ** rng.uniform(-2, 0.5, 300)
    prices = np.array(call_price(rng.uniform(0.1, 2, 300), strikes, years))
    strikes[0], years[0], prices[0] = 70, 0.05, 30.118021
    clear = prices > call_price(0.001, strikes, years) + 1e-3

    def solve(price, *option):
        start = np.array(0.2, dtype)
        return jaxqn.root(lambda v: call_price(v, *option) - price, start, bounds=(0.001, 5))

    found = in_turn(solve)(*(v[clear].astype(dtype) for v in (prices, strikes, years)))
    expected = scipy.optimize.brentq(lambda v: call_price(v, 70, 0.05) - prices[0], 0.001, 5)
    assert found.success.all() and found.x[0] == pytest.approx(expected, rel=1e-4)
    assert np.abs(found.fun).max() < 1000 * np.finfo(dtype).eps and found.nfev.mean() < 25


# Each changes sign at u = 0, and nowhere else.
CROSSINGS = {
    "a steep step": lambda u: jnp.tanh(200 * u),
    "tails that fall": lambda u: u * jnp.exp(-u * u),
    "overflow at the start": lambda u: jnp.expm1(300 * u),
    "a ninth power": lambda u: u**9,
    "an infinite slope": jnp.cbrt,
    "no slope at all": lambda u: jnp.clip(u, -0.01, 0.01),
}
JUMPS = {
    "a pole": lambda u: 1 / u,
    "a step": lambda u: jnp.where(u > 0, 1.0, -1.0),
    "a jump far below the start": lambda u: jnp.where(u > 0, 1, -1) * jnp.exp(6 * jnp.abs(u)),
    "a lopsided jump": lambda u: u + jnp.where(u > 0, 1, -0.05),
}


@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_a_change_of_sign_leads_to_a_root_or_to_a_jump_that_is_no_success(dtype):
    functions = [lambda u, g=g: g(u).astype(dtype) for g in (CROSSINGS | JUMPS).values()]

    def solve(which, a, x0):
        def g(x):
            return jax.lax.switch(which, functions, x - a)

        return jaxqn.root(g, x0, bounds=(-5, 5), maxiter=200)

    rng, solve = np.random.default_rng(0), in_turn(solve)
    a, x0 = rng.uniform(-3, 3, 100).astype(dtype), rng.uniform(-5, 5, 100).astype(dtype)
    a[:10] = 0
    for which, name in enumerate(CROSSINGS | JUMPS):
        found = solve(np.full(100, which), a, x0)
        assert np.all(found.success == (name in CROSSINGS)), name
        assert name in JUMPS or np.abs(found.x - a).max() < 1e-4, name


def test_a_tail_at_a_bound_does_not_lure_a_solve_from_a_double_root():
    def g(x):
        return (x - 1) ** 2 * jnp.exp(-(x**2))

    result = jaxqn.root(g, 1.1, bounds=(-20, 20), history=True, maxiter=100)
    assert result.success and result.x == pytest.approx(1)
    assert np.all(np.diff(result.history.nfev[: result.nit + 1]) > 0)


def test_a_start_on_the_edge_of_the_domain():
    result = jaxqn.root(lambda x: jnp.log(x) + x[::-1] - 1, jnp.zeros(2), bounds=(0, None))
    assert result.success and np.abs(np.log(result.x) + result.x[::-1] - 1).max() < 1e-14
