import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import START, only, primitives, rosenbrock

import jaxqn
from jaxqn import line_search
from jaxqn._search import line as search


def steps(chosen, method="bfgs"):
    """For each step before rounding matters: the change in f, and gᵀs at both ends."""
    result = jaxqn.minimize(
        rosenbrock, START, method=method, line_search=chosen, history="full", maxiter=200, gtol=1e-5
    )
    assert result.status == jaxqn.Status.CONVERGED
    x = result.history.x[: result.nit + 1]
    fun, grad = jax.vmap(jax.value_and_grad(rosenbrock))(x)
    s = np.diff(x, axis=0)
    return np.diff(fun), np.sum(grad[:-1] * s, 1), np.sum(grad[1:] * s, 1), result


@pytest.mark.parametrize(("c1", "c2"), [(1e-4, 0.9), (0.01, 0.1), (0.4, 0.5)])
def test_zoom_meets_the_strong_wolfe_conditions(c1, c2):
    change, before, after, _ = steps(line_search.zoom(c1, c2))
    assert np.all(change <= c1 * before)
    assert np.all(np.abs(after) <= c2 * np.abs(before))


def test_weak_wolfe_meets_its_conditions_and_no_more():
    change, before, after, _ = steps(line_search.weak_wolfe(c2=0.2))
    assert np.all(change <= 1e-4 * before) and np.all(after >= 0.2 * before)
    assert np.any(after > 0.2 * np.abs(before))


@pytest.mark.parametrize("method", only(["bfgs", "lbfgs"], "bfgs"))
def test_backtracking_takes_powers_of_its_factor(method):
    change, before, _, result = steps(line_search.backtracking(shrink=0.25), method)
    assert np.all(change <= 1e-4 * before)
    trials = np.diff(result.history.nfev[: result.nit + 1])
    np.testing.assert_allclose(result.history.step_size[1 : result.nit + 1], 0.25 ** (trials - 1))


def test_exact_search_ends_where_the_slope_vanishes():
    _, before, after, _ = steps(line_search.exact())
    assert np.all(np.abs(after) <= 1e-6 * np.abs(before))


def test_fixed_steps_are_taken_even_uphill():
    def solve(step):
        fixed = line_search.fixed(step)
        return jaxqn.steepest_descent(lambda x: x**2, 1.0, line_search=fixed, maxiter=3)

    result = jax.vmap(solve)(jnp.array([0.25, 1.5, -1.0]))
    np.testing.assert_allclose(result.x, [0.5**3, (-2) ** 3, 1])
    assert result.status[2] == jaxqn.Status.INVALID_INPUT


@pytest.mark.parametrize("make", [line_search.zoom, line_search.backtracking, line_search.fixed])
def test_a_search_step_has_no_branch(make):
    def step(v):
        return make().step(search.begin(*v[:5]), search.Reading(*v[5:]))

    names = set(primitives(jax.make_jaxpr(step)(jnp.ones(7)).jaxpr))
    assert "select_n" in names and not names & {"cond", "while"}


@pytest.mark.parametrize(
    "make",
    [
        lambda: line_search.zoom(c1=0.9, c2=0.1),
        lambda: line_search.weak_wolfe(c2=1.0),
        lambda: line_search.backtracking(shrink=1.0),
        lambda: line_search.fixed(0.0),
    ],
)
def test_constants_out_of_range_are_refused(make):
    with pytest.raises(ValueError, match="needs"):
        make()
