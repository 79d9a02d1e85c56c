"""Roots within bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import in_turn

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
